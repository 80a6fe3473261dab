"""The order of a private fit, and how its budget is shared: marginals, g, then f, h and hazards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from cohortsmith.frengression.data.plan import VISIT_STEPS, Step
from cohortsmith.frengression.data.training_data import StepRows, TrainingData, rows_by_step
from cohortsmith.frengression.data.variable import Variable, features
from cohortsmith.frengression.debiasing.sampling_error import Part, terms_of
from cohortsmith.frengression.model import Frengression, Stage
from cohortsmith.frengression.past.chain import Chain
from cohortsmith.frengression.past.fit import match_baseline, match_first_visit
from cohortsmith.frengression.past.links import lay_out
from cohortsmith.privacy.bootstrap import histogram_errors
from cohortsmith.privacy.chains import ChainRows, fit_chain
from cohortsmith.privacy.descent import Allowance
from cohortsmith.privacy.domains import PublicDomains
from cohortsmith.privacy.hazards import fit_events, unread_events
from cohortsmith.privacy.marginals import (
    Marginals,
    Place,
    measure_marginals,
    missing_flag,
    visits_of,
)
from cohortsmith.privacy.mechanisms import Budget
from cohortsmith.privacy.outcomes import fit_outcomes
from cohortsmith.privacy.surrogate import draw_surrogate, redrawn
from cohortsmith.privacy.tables import Tabulation
from cohortsmith.privacy.uncertainty import baseline_covariances, private_error

# Percent of the budget. Most goes where errors reach the effect: g, then f and h.
_SHARES = {"count": 0.5, "marginals": 22, "past": 38, "recording": 5, "responses": 35}
_SURROGATE_VISITS, _FEWEST_SURROGATES = 2**13, 2**11  # enough to whiten the features
_OF_G: tuple[Step, ...] = ("early", "covariates", "late")
_OF_RECORDING: tuple[Step, ...] = ("attendance", "outcomes")

# A chain's step and stage. The baseline has None for a step.
Slot = tuple[Step | None, int]


@dataclass(frozen=True)
class PrivateFit:
    """The count of `subjects` is noisy."""

    model: Frengression
    subjects: int


def fit_privately(
    data: TrainingData,
    domains: PublicDomains,
    generator: Literal["tree", "star", "neural"],
    budget: Budget,
    *,
    seed: int,
    report: Callable[[str, float], None],
) -> PrivateFit:
    """`seed` only draws surrogate subjects. Without the outcomes' domains, g alone is fitted."""
    plan, whole = data.plan, domains.outcomes is not None
    random = torch.Generator().manual_seed(seed)
    gappy = plan.visits > 1 or any(domain.nullable for domain in domains.outcomes or ())
    wanted = {"recording": whole and gappy, "responses": whole}
    budgets = budget.divide({name: share * wanted.get(name, 1) for name, share in _SHARES.items()})

    report("marginals", 0.05)
    subjects = budgets["count"].noisy_count(len(data.baseline), 1)
    marginals = measure_marginals(data, domains, budgets["marginals"])
    surrogate = draw_surrogate(
        data, marginals, max(_FEWEST_SURROGATES, _SURROGATE_VISITS // plan.visits), random
    )

    report("covariates", 0.15)
    work = _Work(data, marginals, subjects, random)
    slots: list[Slot] = [(None, 0), *work.slots(_OF_G)]
    if generator == "neural":
        chains = work.fit_chains(slots, surrogate, budgets["past"])
    else:
        tables = Tabulation(data, marginals, subjects, random, chooses=generator == "tree")
        chains = work.fit_chains(slots, tables.fill(surrogate, budgets["past"]), None)
    chains |= work.fit_chains(work.slots(_OF_RECORDING), surrogate, budgets["recording"])
    model = work.assemble(chains, seed)

    report("outcomes", 0.6)
    if whole:
        model = work.fit_responses(
            model, redrawn(surrogate, model, seed), domains.quiet, budgets["responses"]
        )
    elif surrogate.follow_up:
        inputs = rows_by_step(model.design, surrogate)["events", 0].inputs
        model = replace(model, events=unread_events(surrogate.follow_up, inputs))
    return PrivateFit(model, round(subjects))


class _Work:
    def __init__(
        self, data: TrainingData, marginals: Marginals, subjects: float, random: torch.Generator
    ) -> None:
        self._data, self._marginals, self._subjects = data, marginals, subjects
        self._design, self._random = marginals.design(data), random
        self._real = rows_by_step(self._design, data)
        self._stages = range(len(marginals.attendance))

    def slots(self, steps: Sequence[Step]) -> list[Slot]:
        return [(step, stage) for stage in self._stages for step in steps]

    def fit_chains(
        self, slots: list[Slot], surrogate: TrainingData, budget: Budget | None
    ) -> dict[Slot, Chain]:
        """Without a budget they learn the surrogate data, and no real row is read."""
        seen, chains = rows_by_step(self._design, surrogate), {}
        variables = {slot: self._variables(*slot) for slot in slots}
        # Each link's share grows with what it reads, so that all are about equally noisy.
        sizes = {
            (step, stage): sum(
                (1 + link.start) ** 0.5
                for link in lay_out(own, seen[step, stage].context.shape[1] if step else 0)
            )
            for (step, stage), own in variables.items()
        }
        parts = budget.divide(sizes) if budget else {}
        for (step, stage), own in variables.items():
            guide, real = self._rows(surrogate, seen, step, stage), None
            if parts:
                rows = self._rows(self._data, self._real, step, stage)
                real = rows, self._allowance(parts[step, stage], stage)
            chains[step, stage] = fit_chain(own, guide, real)
        return chains

    def assemble(self, chains: dict[Slot, Chain], seed: int) -> Frengression:
        """With outcomes that stay at their centres, until they are fitted."""
        design, baseline = self._design, match_baseline(chains[None, 0], seed)
        centres = tuple(
            variable.centre
            if variable.scale or not len(variable.atoms)
            else float(variable.atoms[0])
            for variable in design.outcomes
        )
        first, *later = (
            Stage.of_chains({step: chains[step, stage] for step in VISIT_STEPS}, centres)
            for stage in self._stages
        )
        stages = (match_first_visit(design, baseline, first, seed), *later)
        return Frengression(design, baseline, stages, self._data.measured, None)

    def fit_responses(
        self, model: Frengression, surrogate: TrainingData, quiet: float, budget: Budget
    ) -> Frengression:
        data, seen, stages = self._data, rows_by_step(self._design, surrogate), list(model.stages)
        weights = [(1 + 2 * stage) * data.plan.outcomes**0.5 for stage in self._stages]
        *parts, for_events = budget.split([*weights, max(1, *weights) * bool(data.follow_up)])
        errors, events, counts = dict[Part, Tensor](), None, None
        for stage in self._stages if data.plan.outcomes else ():
            variables, guide = self._marginals.of("outcomes", stage), seen["outcomes", stage].inputs
            shapes = (self._histogram_errors("outcomes", k, stage) for k in variables)
            outcomes, factor, found = fit_outcomes(
                list(variables.values()),
                self._real["outcomes", stage],
                data.outcomes,
                guide,
                terms_of(self._design, guide),
                # A column's last feature is its standardised value.
                [float(each[:, -1:].square().mean().sqrt().nan_to_num()) for each in shapes],
                self._allowance(parts[stage], stage),
            )
            stages[stage] = replace(stages[stage], outcomes=outcomes, noise_factor=factor)
            errors |= {("outcomes", stage, k): each for k, each in enumerate(found)}
        if data.follow_up:
            guide = seen["events", 0].inputs
            events, found, counts = fit_events(
                data.follow_up,
                quiet,
                self._real["events", 0],
                guide,
                terms_of(self._design, guide),
                Allowance(for_events, self._subjects, data.plan.periods),
            )
            errors |= {("events", 0, cause): each for cause, each in enumerate(found)}
        moved = [
            self._histogram_errors("baseline", k, 0) for k in range(len(self._design.baseline))
        ]
        baseline = baseline_covariances(
            features(self._design.baseline, surrogate.baseline),
            [each.T @ each / len(each) for each in moved],
            self._subjects,
        )
        error = private_error(errors, self._subjects, counts, baseline)
        return replace(model, stages=tuple(stages), events=events, sampling_error=error)

    def _histogram_errors(self, *place: *Place) -> Tensor:
        return histogram_errors(self._marginals, place, self._subjects, self._random)

    def _allowance(self, budget: Budget, stage: int) -> Allowance:
        return Allowance(budget, self._subjects, len(visits_of(stage, self._data)))

    def _variables(self, step: Step | None, stage: int) -> list[Variable]:
        of = self._marginals.of
        match step:
            case None:
                return list(of("baseline", 0).values())
            case "attendance":
                return [self._marginals.attendance[stage]]
            case "covariates":
                return list(of("covariates", stage).values())
            case "outcomes":
                return [missing_flag(variable) for variable in of("outcomes", stage).values()]
        return [of("treatments", stage)[k] for k in self._design.due(stage, step)]

    def _rows(
        self,
        data: TrainingData,
        seen: dict[tuple[Step, int], StepRows],
        step: Step | None,
        stage: int,
    ) -> ChainRows:
        if step is None:
            return ChainRows.of_baseline(data.baseline)
        values, _ = data.of_step(step, self._design.due(stage, step))
        return ChainRows.of_step(seen[step, stage], values)
