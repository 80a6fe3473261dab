"""Fits a hazard for each cause and for censoring, on a noisy life table."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.data.scale import interpolate
from cohortsmith.frengression.data.training_data import FollowUp, StepRows
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.survival.hazards import MESH_CELLS, Events, Hazard, even_mesh
from cohortsmith.privacy.basis import Readout
from cohortsmith.privacy.descent import Allowance, Problem, train_privately
from cohortsmith.privacy.effect_inputs import EffectInputs, repeated
from cohortsmith.privacy.histograms import SIGNIFICANT, shares_of
from cohortsmith.privacy.mechanisms import Budget
from cohortsmith.privacy.scores import LogHazard
from cohortsmith.privacy.uncertainty import effective_counts, weight_errors

_TABLE_SHARE = 0.15  # one table needs less than a descent
_OTHER_HAZARDS = 0.15  # each, against 1 for the event, whose effect is what is reported
_SUBJECTS_A_CELL = 40  # in standard deviations of the noise


@dataclass(frozen=True)
class _LifeTable:
    """`ended` [cells, statuses] between `knots`, and those who `stayed` [statuses] to the last."""

    knots: Tensor
    ended: Tensor
    stayed: Tensor
    noise: float

    @property
    def at_risk(self) -> Tensor:
        later = self.ended.sum(1).flip(0).cumsum(0).flip(0) + self.stayed.sum()
        return later.clamp(min=self.noise + 1)

    def stands_out(self, counts: Tensor) -> bool:
        return bool(counts.sum() > max(0.5, SIGNIFICANT * self.noise * counts.numel() ** 0.5))

    def baseline(self, counts: Tensor) -> Tensor:
        """The cumulative hazard at the knots. Noisy cells lean towards a constant hazard."""
        widths = self.knots.diff()
        leaving = self.ended.sum(1).clamp(min=0).minimum(self.at_risk)
        ticks = self.at_risk * widths - leaving * (widths - 1) / 2
        expected = ticks * counts.sum().clamp(min=self.noise / 2) / ticks.sum()
        trust = 1 / (1 + (2 * self.noise / expected.maximum(counts)).square())
        chances = torch.lerp(expected, counts.clamp(min=0), trust) / ticks
        rises = -torch.log1p(-chances.clamp(1e-15, 0.999)) * widths
        return torch.cat([rises.new_zeros(1), rises.cumsum(0)])


def fit_events(
    data: FollowUp,
    quiet: float,
    rows: StepRows,
    surrogate: Inputs,
    terms: Tensor,
    allowance: Allowance,
) -> tuple[Events, list[Tensor], Tensor]:
    """With each cause's errors in `terms`, and the events up to each point of the mesh."""
    counting, training = allowance.budget.split([_TABLE_SHARE, 1 - _TABLE_SHARE])
    table, layout = _life_table(data, quiet, allowance.subjects, counting), EffectInputs(surrogate)
    mesh = even_mesh(torch.cat([table.knots, data.bounds]))
    lost = (data.status >= data.causes) & (data.end < data.bounds[-1])
    kinds = [(data.status == k, table.ended[:, k]) for k in range(data.causes)]
    # An indicator's dropout is attendance.
    if data.grid is not None and table.stands_out(table.ended[:, data.causes :]):
        kinds.append((lost, table.ended[:, data.causes :].sum(1)))
    parts = training.split([1.0, *[_OTHER_HAZARDS] * (len(kinds) - 1)])
    inputs, guide, hazards = layout.flatten(rows.inputs), layout.flatten(surrogate), list[Hazard]()
    periods = torch.searchsorted(table.knots[1:], data.bounds[:-1].contiguous(), right=True)
    errors = []
    for (happened, counts), part in zip(kinds, parts, strict=True):
        baseline = interpolate(mesh, table.knots, table.baseline(counts), right=True).clamp(min=0)
        events = max(float(counts.sum()), table.noise, 1.0)
        shares = (events / float(table.at_risk[periods].sum()), events / float(table.at_risk[0]))
        rate, risk = (min(1.0, share) for share in shares)
        target = LogHazard(
            *_exposure(data, rows, happened, mesh, baseline), rate, risk, guide.shape[1]
        )
        problem = Problem(inputs, rows.subjects, guide, layout.roles, [target])
        readout, descent = train_privately(problem, replace(allowance, budget=part))
        errors.append(weight_errors(descent, 0, target, readout, guide, terms))
        hazards.append(
            _hazard(baseline, readout, layout, MEMBERS if len(hazards) < data.causes else 1)
        )
    early, late = (
        shares_of(counts[data.causes :], table.noise).float()
        for counts in (table.ended.sum(0), table.stayed)
    )
    reasons = torch.cat([early.expand(len(data.bounds) - 1, -1), late[None]])
    seen = pad(effective_counts(table.ended[:, 0], table.noise).cumsum(0), (1, 0))
    seen = interpolate(mesh, table.knots, seen, right=True).clamp(min=0)
    return Events.of(data, mesh, hazards, reasons), errors[: data.causes], seen


def unread_events(data: FollowUp, surrogate: Inputs) -> Events:
    """A frame for a hazard that the user will specify. Nobody is censored before the end."""
    mesh = even_mesh(data.bounds)
    hazard = _hazard(mesh / mesh[-1], Readout.of_zero(), EffectInputs(surrogate), MEMBERS)
    reasons = torch.eye(1, data.reasons).repeat(len(data.bounds), 1)
    return Events.of(data, mesh, [hazard] * data.causes, reasons)


def _life_table(data: FollowUp, quiet: float, subjects: float, budget: Budget) -> _LifeTable:
    """Each subject is counted once, where their follow-up ends."""
    noise, statuses = budget.spread(1), data.causes + data.reasons
    cells = int(min(MESH_CELLS, max(2, subjects / (_SUBJECTS_A_CELL * noise))))
    knots = data.bounds if data.grid is None else quiet + even_mesh(data.bounds[-1:] - quiet, cells)
    stayed = (data.status >= data.causes) & (data.end >= knots[-1])
    cell = torch.where(stayed, len(knots), torch.searchsorted(knots, data.end)) - 1
    places = (cell * statuses + data.status)[data.end > 0]
    counts = budget.noisy(places.bincount(minlength=len(knots) * statuses), 1).view(-1, statuses)
    counts[-1, : data.causes] = 0
    return _LifeTable(knots, counts[:-1], counts[-1], noise)


def _exposure(
    data: FollowUp, rows: StepRows, happened: Tensor, mesh: Tensor, baseline: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Whether each row has the event, its ticks at risk, and the mean baseline hazard in one."""
    start, stop = data.bounds[rows.visits], data.bounds[rows.visits + 1]
    end = data.end[rows.subjects]
    last = end.minimum(stop)
    before, after = (interpolate(ticks, mesh, baseline, right=True) for ticks in (start, last))
    return happened[rows.subjects] & (end <= stop), last - start, (after - before) / (last - start)


def _hazard(baseline: Tensor, readout: Readout, layout: EffectInputs, members: int) -> Hazard:
    network = readout.within(layout.plain).network(layout.plain, 1, [(0, 0)])
    return Hazard(baseline, repeated(network, members), layout.correction(readout, members))
