"""The part of each treatment that the past does not explain, found out of sample."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.plan import Step
from cohortsmith.frengression.data.training_data import StepRows
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.debiasing.correction import TreatmentResiduals
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.past.chain import Chain
from cohortsmith.frengression.simulation.noise import Noise

_DRAWS = 8  # stratified, so their mean has little noise beside the residual
_ROWS_AT_ONCE = 8192  # bounds memory
_BY_CHANCE, _BEYOND_CHANCE = 1.5, 3.5  # z-scores; between them trust grows, so no seed tips it


def expected_treatments(
    model: Frengression, seen: dict[tuple[Step, int], StepRows], held_out: Tensor, seed: int
) -> tuple[Tensor, ...]:
    """Each treatment's expected features [visits, subjects, width] when it was last assigned.

    A subject's come from the members that did not train on it.
    """
    design, plan = model.design, model.design.plan
    expected = []
    for index, variable in enumerate(design.treatments):
        step: Step = "early" if index in plan.early else "late"
        found = torch.full((plan.visits, held_out.shape[1], variable.width), torch.nan)
        for number in range(len(model.stages) if index in plan.repeated else 1):
            rows, due = seen[step, number], plan.decided(number, step)
            chain = model.g.assignment(number, due)
            found[rows.visits, rows.subjects] = _cross_fit(
                chain, due.index(index), variable, rows, held_out[:, rows.subjects], seed
            )
        found[0].nan_to_num_(0.0)
        for visit in range(1, plan.visits):
            found[visit] = torch.where(found[visit].isnan(), found[visit - 1], found[visit])
        expected.append(found)
    return tuple(expected)


def treatment_residuals(rows: StepRows, expected: tuple[Tensor, ...]) -> TreatmentResiduals:
    """The contrasts that hold a treatment, less their expectation.

    Once there is a past, products are left whole. It explains most of a treatment, so they would
    rest on little, and their noise would be carried far.
    """
    visits, subjects = rows.visits.clamp(max=len(expected[0]) - 1), len(rows.subjects.unique())
    predictions, trusted = [], 0.0
    for given, each in zip(rows.inputs.treatments, expected, strict=True):
        predicted = each[visits, rows.subjects]
        trust = _trust(given[0], predicted, subjects)
        predictions.append(torch.lerp(given.mean(1, keepdim=True), predicted[None], trust))
        trusted = max(trusted, trust)
    usual = replace(rows.inputs, treatments=tuple(predictions))
    contrasts = rows.inputs.contrasts()[0]
    first, past = rows.inputs.untreated, rows.inputs.past.shape[2]
    treated = slice(first, first + rows.inputs.unpenalised - past if past else None)
    contrasts[:, treated] -= usual.contrasts()[0, :, treated]
    return TreatmentResiduals(contrasts, confounded=trusted > 0.5)


def _trust(given: Tensor, predicted: Tensor, subjects: int) -> float:
    """From 0 to 1. Predictions of a randomised treatment are noise, which would cost precision."""
    given, predicted = given - given.mean(0), predicted - predicted.mean(0)
    correlation = (given * predicted).sum(0) / (given.norm(dim=0) * predicted.norm(dim=0) + 1e-9)
    z = float(correlation.max()) * subjects**0.5
    return min(1.0, max(0.0, (z - _BY_CHANCE) / (_BEYOND_CHANCE - _BY_CHANCE)))


def _cross_fit(
    chain: Chain, position: int, variable: Variable, rows: StepRows, held_out: Tensor, seed: int
) -> Tensor:
    context, own = rows.context, chain.variables[position]
    total = torch.zeros(len(context), variable.width)
    for member, chosen in enumerate(held_out):
        single = chain.member(member)
        for visit in rows.visits.unique().tolist():
            for part in (chosen & (rows.visits == visit)).nonzero()[:, 0].split(_ROWS_AT_ONCE):
                if position == 0 and own.scale is None and own.states > 1:
                    shares = single.first_shares(context[part], visit).float()
                    total[part] += shares @ variable.features(own.atoms)
                elif len(part):
                    noise = _StratifiedNoise(seed, int(part[0]), _DRAWS * len(part), f"{member}")
                    drawn = single.draw(noise, context[part.repeat(_DRAWS)], visit=visit).values
                    shown = variable.features(drawn[:, position])
                    total[part] += shown.unflatten(0, (_DRAWS, -1)).mean(0)
    return total / held_out.sum(0)[:, None]


@dataclass(frozen=True)
class _StratifiedNoise(Noise):
    """For subjects repeated draw by draw: a subject's draws fall one in each stratum."""

    def uniform(self, name: str, columns: int) -> Tensor:
        within = super().uniform(name, columns).view(columns, _DRAWS, -1)
        strata = super().uniform(f"{name}/strata", columns).view_as(within).argsort(1)
        return ((strata + within) / _DRAWS).flatten(1)
