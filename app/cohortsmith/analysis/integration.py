"""Integrates a model's outcomes over its own population, under an intervention.

The subjects take the very steps that make samples, so the figures describe those rows. Where a
step has a law in closed form, that is averaged in place of the draw.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cohortsmith.analysis.among import NOBODY, Among, by_weight
from cohortsmith.analysis.private import knows_its_error, why_no_interval, why_none_here
from cohortsmith.analysis.risk import Risk
from cohortsmith.analysis.shift import added_variance, overlapping, squared_distance
from cohortsmith.analysis.statistics import PotentialOutcome
from cohortsmith.errors import InvalidError
from cohortsmith.frengression.data.variable import features
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.debiasing.sensitivity import SUBJECTS, Errors, margin_errors
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.outcome.distributions import Distribution
from cohortsmith.frengression.past.links import Draw
from cohortsmith.frengression.simulation.noise import MemberNoise, Noise, SobolNoise
from cohortsmith.frengression.simulation.walk import by_rows
from cohortsmith.frengression.survival.hazards import CumulativeHazard, DrawnEvent, incidence
from cohortsmith.model.field import Numbers
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.sampling.eligibility import RAREST_SHARE, Eligibility, regroup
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
_ROWS_AMONG = 8192  # in a replicate: many, since only some of them count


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

    is_for_subjects = False

    def __init__(
        self,
        model: FittedModel,
        eligibility: Eligibility,
        wanted: Wanted,
        regimes: list[Regime],
        where: str,
        among: Among | None = None,
    ) -> None:
        self.model, self.eligibility, self.wanted = model, eligibility, wanted
        self.among, self._where = among, where
        self.is_for_group = bool(among or self.is_for_subjects)
        self.share = eligibility.share(where)
        self.no_interval_because = why_no_interval(model) or why_none_here(
            eligibility, regimes, is_for_group=self.is_for_group
        )
        is_honest = knows_its_error(model) and not self.no_interval_because
        self.has_intervals = model.has_intervals or is_honest
        self.has_intervals &= not (among and among.no_interval_because)
        # Calibration makes eta standard normal given the modifiers, so h need not be consulted.
        self.margins_alone = not eligibility.covariates_named and all(r.is_fixed for r in regimes)
        simulator, self._ticks = model.simulator, cut_time(model, wanted)
        rules = simulator.model.rules
        self.has_rules = bool(rules and rules.outcomes)
        # A rule reads an outcome together with others and with covariates.
        self.margins_alone &= not (self.has_rules or self.is_for_group)
        cost = simulator.cost_of(margins_alone=self.margins_alone) + len(self._ticks) // 24
        width = len(model.fitted.design.baseline)
        cost *= max(1, width // _COLUMNS_A_COST)
        most = model.block_plan.margin_rows(model.subjects, width)
        most = _ROWS_AMONG if among and not self.is_for_subjects else most
        rows = _power_of_two(max(_FEWEST_ROWS, most // cost))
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

    def _by_member(self, replicate: int) -> tuple[Draw, Noise]:
        block, alike = self._blocks[replicate], self.model.has_intervals
        rows = len(block.values)
        noise = MemberNoise(replicate, 0, MEMBERS * rows, "margins", MEMBERS, alike=alike)
        return block.take(torch.arange(rows).repeat(MEMBERS)), noise

    @cached_property
    def weights(self) -> Tensor | None:
        """[replicates, members, rows]: how far each subject is `among` those asked about."""
        if self.among is None:
            return None
        found = torch.stack([self.among.weights(*self._by_member(k)) for k in range(REPLICATES)])
        if not (found.mean() >= RAREST_SHARE and found.sum(2).all()):
            raise InvalidError.at("nobody_eligible", [self._where, "among"], NOBODY)
        return found

    @cached_property
    def counted(self) -> Tensor:
        """Positions among all the subjects, each as often as its weight says."""
        rows = torch.arange(REPLICATES * len(self._blocks[0].values))
        return (
            rows if self.weights is None else by_weight(self.weights.mean(1).flatten(), len(rows))
        )

    @property
    def _everyone(self) -> Tensor:
        return torch.cat([block.values for block in self._blocks])

    @cached_property
    def people(self) -> Tensor:
        """The baseline values of equally weighted subjects, who are like those asked about."""
        return self._everyone[self.counted]

    def some_subjects(self, rows: int) -> Tensor:
        if self.is_for_group:
            return _spread_over(self.people, rows)
        return self.people[torch.arange(rows) % len(self.people)]

    def baseline_features(self) -> Numbers:
        """[people, width]."""
        return features(self.model.fitted.design.baseline, self.people).double().numpy()

    @cached_property
    def _informing(self) -> Tensor:
        return overlapping(self.model.simulator.model, self._everyone)

    @cached_property
    def shift(self) -> float:
        """How unlike the fit's subjects a group is, as a squared distance."""
        if not self.is_for_group:
            return 0.0
        return squared_distance(self.model.fitted, self.people, self._informing)

    def results(self, regime: Regime) -> Results:
        results = self._integrate(regime)
        if results.extrapolated or not (self.has_intervals and self.model.fitted.sampling_error):
            return results
        errors, outcomes, risk = self._errors(regime), dict(results.outcomes), results.risk
        for key, outcome in outcomes.items():
            # Before treatment, only the baseline's own sampling moves a margin.
            own = np.zeros(1) if key in self._pre_treatment else errors.outcomes[key].numpy()
            outcomes[key] = replace(outcome, errors=own)
        if risk and errors.chances is not None:
            risk = replace(risk, errors=errors.chances.numpy())
        return replace(results, outcomes=outcomes, risk=risk)

    def _errors(self, regime: Regime) -> Errors:
        def among(subjects: Tensor) -> Errors:
            return margin_errors(self.model.simulator.model, subjects, regime.policy, self._ticks)

        errors = among(self.some_subjects(SUBJECTS))
        if not self.shift:
            return errors
        informing = among(_spread_over(self._informing, SUBJECTS))
        return errors.beside(informing, added_variance(self.shift) ** 0.5)

    def _integrate(self, regime: Regime) -> Results:
        simulator, outside, tallies = self.model.simulator, self.eligibility.is_outside, []
        for replicate in range(REPLICATES):
            (subjects, noise), weights = self._by_member(replicate), self.weights
            if weights is not None:
                weights = weights[replicate] / weights[replicate].mean(1, keepdim=True)
            tally = Tally(self.wanted, random_nodes(noise), self._ticks, self.model, weights)
            for key, column in self._pre_treatment.items():
                tally.see_values(*key, by_rows(subjects.values[:, column]))
            course = simulator.follow_by_member(
                subjects, noise, regime.policy, (), tally, margins_alone=self.margins_alone
            )
            outside = outside or regime.is_outside(course.treatments)
            tallies.append(tally)
        outcomes = {
            key: joined([tally.outcomes[key] for tally in tallies]) for key in self.wanted.outcomes
        }
        if not self.wanted.ticks:
            return Results(outcomes, None, outside)
        chances = torch.stack([torch.cat(tally.chances, 2) for tally in tallies])
        own = torch.cat([torch.cat(tally.subjects) for tally in tallies], 1)
        return Results(outcomes, self._risk(chances, own), outside)

    def _risk(self, chances: Tensor, subjects: Tensor) -> Risk:
        events, ticks = self.model.simulator.model.events, self._ticks
        assert events is not None
        moments = events.time_of((ticks[:-1] + 1 + ticks[1:]) / 2).numpy()
        if events.grid is None:
            moments = np.array(self.model.layout.schedule)
        return Risk(ticks.numpy(), moments, chances.numpy(), subjects.numpy())


def cut_time(model: FittedModel, wanted: Wanted) -> Tensor:
    """The ticks that part follow-up into cells."""
    if (events := model.simulator.model.events) is None:
        return torch.empty(0)
    cuts = (events.causes[0].baseline.diff() / _FINEST_HAZARD).ceil().clamp(1, _MOST_CUTS)
    if model.changes.margin:
        cuts = cuts.clamp(min=4)
    shares = (torch.arange(_MOST_CUTS) / cuts[:, None]).clamp(max=1)
    inner = (events.mesh[:-1, None] + shares * events.mesh.diff()[:, None]).round().flatten()
    ticks: Tensor = torch.cat([inner, events.mesh, inner.new_tensor(wanted.ticks)]).unique()
    return ticks


def random_nodes(noise: Noise) -> Tensor:
    """[members, draws, rows] of stratified standard normals."""
    strata = torch.arange(_STRATA)[:, None] + noise.uniform("nodes", 1).view(MEMBERS, 1, -1)
    lower = normal.quantile(strata / (2 * _STRATA))
    return torch.cat([lower, -lower], 1)


def _spread_over(values: Tensor, rows: int) -> Tensor:
    return values[torch.arange(rows) * len(values) // rows]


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
class Tally:
    """Adds up the laws of one replicate, whose rows may have `weights` [members, rows].

    It can keep levels' chances `by_row`, and work out `exact` means in place of the nodes' own.
    """

    wanted: Wanted
    nodes: Tensor
    ticks: Tensor
    model: FittedModel
    weights: Tensor | None = None
    by_row: bool = False
    exact: bool = False
    outcomes: dict[tuple[int, int], PotentialOutcome] = field(default_factory=dict)
    chances: list[Tensor] = field(default_factory=list)
    subjects: list[Tensor] = field(default_factory=list)

    def __post_init__(self) -> None:
        everyone = torch.ones_like(self.nodes[:, 0], dtype=torch.float64)
        self._at_risk = everyone if self.weights is None else self.weights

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
            exact = law.mean() if self.exact else law.exact_mean()
            kept = listed or self.wanted.quantiles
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
            spread = spread * weights[:, None]
            spread = spread if self.by_row else spread.sum(2, keepdim=True)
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


def joined(parts: list[PotentialOutcome]) -> PotentialOutcome:
    means, weights, spread = (
        np.stack(each)
        for each in zip(*((p.means, p.weights, p.spread) for p in parts), strict=True)
    )
    return PotentialOutcome(means, weights, spread, parts[0].levels)
