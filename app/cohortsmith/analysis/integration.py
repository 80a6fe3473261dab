"""Integrates a model's outcomes over its own population, under an intervention.

The subjects take the very steps that make samples, so the figures describe those rows. Where a
step has a law in closed form, that is averaged in place of the draw.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from cohortsmith.analysis.private import knows_its_error, why_no_interval, why_none_here
from cohortsmith.analysis.risk import Risk
from cohortsmith.analysis.statistics import PotentialOutcome
from cohortsmith.frengression.data.variable import features
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.debiasing.sensitivity import SUBJECTS, margin_errors
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.outcome.distributions import Distribution
from cohortsmith.frengression.past.links import Draw
from cohortsmith.frengression.simulation.noise import MemberNoise, SobolNoise
from cohortsmith.frengression.simulation.walk import by_rows
from cohortsmith.frengression.survival.hazards import CumulativeHazard, DrawnEvent, incidence
from cohortsmith.model.field import Numbers
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.sampling.eligibility import Eligibility, regroup
from cohortsmith.model.sampling.regime import Regime

REPLICATES = 8  # their spread is the Monte Carlo error
_FEWEST_ROWS = 64  # in a replicate, however costly the model
_MOST_DRAWN_AT_ONCE = 4096
_MOST_CANDIDATES = 2**16  # finds the fewest rows in the rarest group allowed
_STRATA = 2  # with their mirror images, four draws of each outcome
_COLUMNS_A_COST = 24  # baseline columns that cost about as much as a visit
# Cells are cut until none holds more of the event's hazard than about this.
_FINEST_HAZARD = 0.03
_MOST_CUTS = 16  # bounds the time


@dataclass(frozen=True)
class Wanted:
    """Outcomes by visit and position, and the ticks by which risk is wanted."""

    outcomes: Collection[tuple[int, int]]
    ticks: Sequence[float]
    quantiles: bool


@dataclass(frozen=True)
class Results:
    outcomes: dict[tuple[int, int], PotentialOutcome]
    risk: Risk | None
    extrapolated: bool


class Integrator:
    """Holds one set of subjects, so that all regimes are compared on the same people."""

    def __init__(
        self,
        model: FittedModel,
        eligibility: Eligibility,
        wanted: Wanted,
        regimes: list[Regime],
        where: str,
    ) -> None:
        self.model, self.eligibility, self.wanted = model, eligibility, wanted
        self.share = eligibility.share(where)
        self.no_interval_because = why_no_interval(model) or why_none_here(eligibility, regimes)
        is_honest = knows_its_error(model) and not self.no_interval_because
        self.has_intervals = model.has_intervals or is_honest
        # Calibration makes eta standard normal given the modifiers, so h need not be consulted.
        self.margins_alone = not eligibility.covariates_named and all(r.is_fixed for r in regimes)
        simulator, self._ticks = model.simulator, self._cut_time()
        rules = simulator.model.rules
        self.has_rules = bool(rules and rules.outcomes)
        # A rule reads an outcome together with others and with covariates.
        self.margins_alone &= not self.has_rules
        cost = simulator.cost_of(margins_alone=self.margins_alone) + len(self._ticks) // 24
        cost *= max(1, len(model.fitted.design.baseline) // _COLUMNS_A_COST)
        rows = _power_of_two(max(_FEWEST_ROWS, model.block_plan.margin_rows // cost))
        blocks = [self._subjects(replicate, rows) for replicate in range(REPLICATES)]
        rows = _power_of_two(min(len(block.values) for block in blocks))
        self._blocks = [block.take(slice(rows)) for block in blocks]
        self._pre_treatment = {
            (visit, index): column
            for visit, step, index, column in model.fitted.design.plan.pre_treatment
            if step == "outcomes" and (visit, index) in wanted.outcomes
        }

    def has_values(self, key: tuple[int, int] | None) -> bool:
        """False for a pre-treatment outcome that hardly any of these subjects have."""
        if key not in self._pre_treatment:
            return True
        column = self._pre_treatment[key]
        return not any(block.values[:, column].isnan().all() for block in self._blocks)

    def _subjects(self, replicate: int, rows: int) -> Draw:
        # Only whole sets of points are even, so they are no larger than is needed.
        size = min(_MOST_DRAWN_AT_ONCE, _power_of_two(int(rows / self.share)))
        noises = (
            SobolNoise(replicate, block, size, "margins")
            for block in range(_MOST_CANDIDATES // size)
        )
        return next(regroup(map(self.eligibility.draw, noises), rows))

    def _cut_time(self) -> Tensor:
        if (events := self.model.simulator.model.events) is None:
            return torch.empty(0)
        cuts = (events.causes[0].baseline.diff() / _FINEST_HAZARD).ceil().clamp(1, _MOST_CUTS)
        if self.model.changes.margin:
            cuts = cuts.clamp(min=4)
        shares = (torch.arange(_MOST_CUTS) / cuts[:, None]).clamp(max=1)
        inner = (events.mesh[:-1, None] + shares * events.mesh.diff()[:, None]).round().flatten()
        ticks: Tensor = torch.cat(
            [inner, events.mesh, inner.new_tensor(self.wanted.ticks)]
        ).unique()
        return ticks

    def some_subjects(self, rows: int) -> Tensor:
        values = torch.cat([block.values for block in self._blocks])
        return values[torch.arange(rows) % len(values)]

    def baseline_features(self) -> Numbers:
        """[subjects, width]."""
        values = torch.cat([block.values for block in self._blocks])
        return features(self.model.fitted.design.baseline, values).double().numpy()

    def results(self, regime: Regime) -> Results:
        simulator, outside, tallies = self.model.simulator, self.eligibility.is_outside, []
        for replicate, block in enumerate(self._blocks):
            rows = len(block.values)
            alike = self.model.has_intervals
            noise = MemberNoise(replicate, 0, MEMBERS * rows, "margins", MEMBERS, alike=alike)
            strata = torch.arange(_STRATA)[:, None] + noise.uniform("nodes", 1).view(MEMBERS, 1, -1)
            lower = normal.quantile(strata / (2 * _STRATA))
            tally = _Tally(self.wanted, torch.cat([lower, -lower], 1), self._ticks, self.model)
            subjects = block.take(torch.arange(rows).repeat(MEMBERS))
            for key, column in self._pre_treatment.items():
                tally.see_values(*key, by_rows(subjects.values[:, column]))
            course = simulator.follow_by_member(
                subjects, noise, regime.policy, (), tally, margins_alone=self.margins_alone
            )
            outside = outside or regime.is_outside(course.treatments)
            tallies.append(tally)
        outcomes = {
            key: _joined([tally.outcomes[key] for tally in tallies]) for key in self.wanted.outcomes
        }
        risk = self._risk(tallies) if self.wanted.ticks else None
        if self.has_intervals and self.model.fitted.sampling_error and not outside:
            some = self.some_subjects(SUBJECTS)
            errors = margin_errors(simulator.model, some, regime.policy, self._ticks)
            for key, outcome in outcomes.items():
                # Before treatment, only the baseline's own sampling moves a margin.
                own = np.zeros(1) if key in self._pre_treatment else errors.outcomes[key].numpy()
                outcomes[key] = replace(outcome, errors=own)
            if risk and errors.chances is not None:
                risk = replace(risk, errors=errors.chances.numpy())
        return Results(outcomes, risk, outside)

    def _risk(self, tallies: list["_Tally"]) -> Risk:
        events, ticks = self.model.simulator.model.events, self._ticks
        assert events is not None
        moments = events.time_of((ticks[:-1] + 1 + ticks[1:]) / 2).numpy()
        if events.grid is None:
            moments = np.array(self.model.layout.schedule)
        chances = torch.stack([torch.cat(tally.chances, 2) for tally in tallies])
        subjects = torch.cat([torch.cat(tally.subjects) for tally in tallies], 1)
        return Risk(ticks.numpy(), moments, chances.numpy(), subjects.numpy())


@dataclass(frozen=True)
class _Known:
    """The law of values [members, 1, rows] that are already drawn."""

    drawn: Tensor

    def values(self, normals: Tensor) -> Tensor:
        return self.drawn

    def mean(self) -> Tensor:
        return self.drawn[:, 0]

    def exact_mean(self) -> Tensor:
        return self.mean()

    def discrete(self) -> None:
        return None


@dataclass
class _Tally:
    """Adds up the laws of one replicate."""

    wanted: Wanted
    nodes: Tensor
    ticks: Tensor
    model: FittedModel
    outcomes: dict[tuple[int, int], PotentialOutcome] = field(default_factory=dict)
    chances: list[Tensor] = field(default_factory=list)
    subjects: list[Tensor] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._at_risk = torch.ones_like(self.nodes[:, 0], dtype=torch.float64)

    def see_outcome(self, visit: int, index: int, law: Distribution) -> None:
        if (visit, index) in self.wanted.outcomes:
            self._add(visit, index, law, self._at_risk)

    def see_values(self, visit: int, index: int, values: Tensor) -> None:
        """An outcome among those who have it. `values` is [members, 1, rows]."""
        if (visit, index) in self.wanted.outcomes:
            present = ~values.isnan()
            known = _Known(values.where(present, values.nanmedian().nan_to_num()))
            self._add(visit, index, known, present[:, 0] * self._at_risk)

    def _add(self, visit: int, index: int, law: Distribution, weights: Tensor) -> None:
        values = None
        listed = self.model.layout.by_name[self.model.layout.outcomes[index]].codes
        if levels := law.discrete():
            above = levels.above.double().expand(MEMBERS, -1, weights.shape[1])
            edge = torch.ones_like(above[:, :1])
            spread = -above.diff(dim=1, prepend=edge, append=0 * edge)
            means, values = levels.mean(), levels.levels
        else:
            exact, kept = law.exact_mean(), listed or self.wanted.quantiles
            draws = law.values(self.nodes) if exact is None or kept else self.nodes
            means = draws.mean(1) if exact is None else exact
            spread = draws if kept else draws[:, :0]
        if listed:
            # Every level of the column, whichever of them this visit has.
            codes = torch.tensor(sorted(listed), dtype=torch.float64)
            if values is None:
                spread = (spread[:, :, None] == codes[:, None]).double().mean(1)
            else:
                spread = (codes[:, None] == values).double() @ spread
            values = codes
        if values is not None:
            spread = (spread * weights[:, None]).sum(2, keepdim=True)
        self.outcomes[visit, index] = PotentialOutcome(
            means.expand_as(weights).numpy(),
            weights.numpy(),
            spread.numpy(),
            None if values is None else values.numpy(),
        )

    def see_period(self, period: int, hazards: Sequence[CumulativeHazard | DrawnEvent]) -> None:
        events = self.model.simulator.model.events
        assert events is not None
        knots = events.knots(period)
        ticks = self.ticks[(self.ticks >= knots[0]) & (self.ticks <= knots[-1])]
        rises = torch.stack(
            [
                each.at(ticks).diff(dim=1).expand(MEMBERS, -1, self.nodes.shape[2])
                for each in hazards
            ]
        )
        chances = incidence(rises, ticks.diff()) * self._at_risk[:, None]
        self.chances.append(torch.stack([chances[0].mean(2), chances[1:].sum(0).mean(2)], 1))
        self.subjects.append(chances[0].mean(0))
        self._at_risk = self._at_risk * (-rises.sum((0, 2))).exp().clamp(min=1e-30)


def _power_of_two(most: int) -> int:
    return 1 << most.bit_length() - 1


def _joined(parts: list[PotentialOutcome]) -> PotentialOutcome:
    means, weights, spread = (
        np.stack(each)
        for each in zip(*((p.means, p.weights, p.spread) for p in parts), strict=True)
    )
    return PotentialOutcome(means, weights, spread, parts[0].levels)
