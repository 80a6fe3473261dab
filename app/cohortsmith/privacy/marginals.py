"""Every column's own distribution, at the first visit and at later ones."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from cohortsmith.frengression.data.history import FeatureDesign
from cohortsmith.frengression.data.plan import ATTENDED, GONE, SKIPPED
from cohortsmith.frengression.data.training_data import TrainingData
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.privacy.domains import PublicDomain, PublicDomains
from cohortsmith.privacy.histograms import SIGNIFICANT, measure_column, shares_of
from cohortsmith.privacy.mechanisms import Budget

Group = Literal["baseline", "covariates", "treatments", "outcomes"]
# A group, a position in it, and a stage: 0 for the first visit and 1 for the rest.
Place = tuple[Group, int, int]

_NOTHING = torch.empty(0, dtype=torch.float64)
_ALL = torch.ones(1, dtype=torch.float64)
_UNREAD = Variable("numeric", _NOTHING, None, _ALL, 0.0, 1.0)
_ALWAYS_ATTENDS = Variable("nominal", ATTENDED * _ALL, None, _ALL, 0.0, 1.0)


@dataclass(frozen=True)
class Marginals:
    """`attendance` has a variable for each stage. `asked` has each column's domain and noise."""

    columns: dict[Place, Variable]
    attendance: tuple[Variable, ...]
    asked: dict[Place, tuple[PublicDomain, float]]

    def of(self, group: Group, stage: int) -> dict[int, Variable]:
        return {k: v for (g, k, s), v in self.columns.items() if (g, s) == (group, stage)}

    def design(self, data: TrainingData) -> FeatureDesign:
        """A column that repeats is shown to the networks as it is at later visits."""

        def shown(group: Group) -> tuple[Variable, ...]:
            later = {k: complete(variable) for k, variable in self.of(group, 1).items()}
            return tuple((self.of(group, 0) | later).values())

        return FeatureDesign(
            data.plan,
            data.modifiers,
            shown("baseline"),
            shown("covariates"),
            data.repeated_covariates,
            shown("treatments"),
            tuple(map(complete, shown("outcomes"))) or (_UNREAD,) * data.plan.outcomes,
        )


def visits_of(stage: int, data: TrainingData) -> range:
    return range(1, data.plan.visits) if stage else range(1)


def values_of(data: TrainingData, group: Group) -> Tensor:
    """[visits, subjects, columns]."""
    values: Tensor = getattr(data, group)
    return values.expand(data.plan.visits, -1, -1)


def missing_share(variable: Variable) -> float:
    return float(variable.shares[: len(variable.atoms)][variable.atoms.isnan()].sum())


def complete(variable: Variable) -> Variable:
    """Among the values that are not missing."""
    kept = torch.ones(variable.states, dtype=torch.bool)
    kept[: len(variable.atoms)] = ~variable.atoms.isnan()
    shares = variable.shares[kept]
    atoms = variable.atoms[kept[: len(variable.atoms)]]
    return replace(variable, atoms=atoms, shares=shares / shares.sum())


def missing_flag(variable: Variable) -> Variable:
    share = missing_share(variable)
    shares = torch.tensor([1 - share, share][: 1 + bool(share)], dtype=torch.float64)
    return Variable("nominal", torch.arange(len(shares)).double(), None, shares, 0.0, 1.0)


def measure_marginals(data: TrainingData, domains: PublicDomains, budget: Budget) -> Marginals:
    stages, places = range(min(data.plan.visits, 2)), _places(data, domains)
    # Dropout belongs with the outcomes: a model without those has none.
    recorded = len(stages) * (len(stages) > 1 and domains.outcomes is not None)
    weights = [1.0 if domain.codes else 3.0 for domain in places.values()]
    parts, columns, asked = iter(budget.split([*weights, *[1.0] * recorded])), {}, {}
    for (group, index, stage), domain in places.items():
        visits = visits_of(stage, data)
        values = values_of(data, group)[visits, :, index]
        if group != "baseline":
            values = values[data.attendance[visits] == ATTENDED]
        part = next(parts)
        columns[group, index, stage] = measure_column(values.flatten(), domain, len(visits), part)
        asked[group, index, stage] = domain, part.spread(1)
    attendance = tuple(
        _measure_attendance(data.attendance[visits_of(stage, data)], next(parts))
        if recorded
        else _ALWAYS_ATTENDS
        for stage in stages
    )
    return Marginals(columns, attendance, asked)


def _places(data: TrainingData, domains: PublicDomains) -> dict[Place, PublicDomain]:
    groups: list[tuple[Group, tuple[PublicDomain, ...], tuple[int, ...] | range]] = [
        ("baseline", domains.baseline, ()),
        ("covariates", domains.covariates, data.repeated_covariates),
        ("treatments", domains.treatments, data.plan.repeated),
        ("outcomes", domains.outcomes or (), range(data.plan.outcomes)),
    ]
    return {
        (group, index, stage): domain
        for group, columns, repeated in groups
        for index, domain in enumerate(columns)
        for stage in range(1 + (index in repeated and data.plan.visits > 1))
    }


def _measure_attendance(states: Tensor, budget: Budget) -> Variable:
    """Only states that stand out from the noise are kept, so complete data give complete rows."""
    atoms = torch.tensor([ATTENDED, SKIPPED, GONE], dtype=torch.float64)
    counts = budget.noisy((states.flatten()[:, None] == atoms).sum(0), len(states))
    noise = budget.spread(len(states))
    kept = (counts > max(SIGNIFICANT * noise, 0.5)) | (atoms == ATTENDED)
    return Variable("nominal", atoms[kept], None, shares_of(counts[kept], noise), 0.0, 1.0)
