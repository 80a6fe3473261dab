"""Carries a fit's sampling error on to its margins, by the delta method.

A margin depends directly on the terms of its own outcome or hazard. It depends on an earlier
step's through that step's draw, so its slope is found by regressing on the noise in that draw.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.data.scale import interpolate
from cohortsmith.frengression.data.variable import features
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.debiasing.sampling_error import (
    Part,
    covariate_noise,
    linear_fit,
    terms_of,
)
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.outcome.conditional import Law
from cohortsmith.frengression.outcome.correction import mean_and_slope
from cohortsmith.frengression.simulation.course import Course, Policy, run
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.walk import Walk
from cohortsmith.frengression.survival.hazards import incidence

SUBJECTS = 192 * MEMBERS  # adds about 1% of noise to a standard error
# A level that nobody reaches at a visit leaves only the ridge's residue, whose slope means nothing.
_LEAST_NOISE = 0.02


@dataclass(frozen=True)
class Errors:
    """How far each independent error of the fit moves a margin. Those directions come last.

    `outcomes` is by visit and position. `chances` [2, cells, directions] are of the event, and of
    any other, between the ticks.
    """

    outcomes: dict[tuple[int, int], Tensor]
    chances: Tensor | None

    def beside(self, other: "Errors", scale: float) -> "Errors":
        """With further directions: those of `other`, scaled, as independent errors."""
        outcomes = {
            key: torch.cat([own, scale * other.outcomes[key]]) for key, own in self.outcomes.items()
        }
        if self.chances is None or other.chances is None:
            return Errors(outcomes, None)
        return Errors(outcomes, torch.cat([self.chances, scale * other.chances], 2))


def margin_errors(model: Frengression, baseline: Tensor, policy: Policy, ticks: Tensor) -> Errors:
    """For `SUBJECTS` rows of `baseline`. `ticks` part follow-up into cells."""
    # Each outcome keeps the errors of its own equations, though a rule may compute it.
    walk, plan = _SensitivityWalk(model.with_rules(None), baseline, ticks), model.design.plan
    run(plan, walk, Course.blank(plan, baseline), policy)
    return walk.errors()


@dataclass(frozen=True)
class _Draw:
    """A step's `noise` [rows], and the slope of its mean in each of the terms in `columns`."""

    noise: Tensor
    columns: slice
    slopes: Tensor


@dataclass(frozen=True)
class _Period:
    """`rises` [causes, cells, rows] of the hazards, from cell `first` on."""

    first: int
    rises: Tensor
    terms: Tensor


@dataclass(frozen=True)
class _Margin:
    """Its mean is that of `values` [any, rows]. `gradient` [any, terms] lacks the earlier draws."""

    values: Tensor
    gradient: Tensor
    draws_before: Tensor


class _SensitivityWalk(Walk):
    def __init__(self, model: Frengression, baseline: Tensor, ticks: Tensor) -> None:
        super().__init__(model, baseline, Noise(0, 0, SUBJECTS, "sensitivity"))
        assert model.sampling_error is not None
        self._error, self._ticks = model.sampling_error, ticks
        self._parts = {part[:3]: part[3:] for part in self._error.parts}
        self._at_risk = torch.ones(SUBJECTS, dtype=torch.float64)
        self._draws: list[_Draw] = []
        self._periods: list[_Period] = []
        self._outcomes: dict[tuple[int, int], _Margin] = {}
        self._chances: list[Tensor] = []
        self._draws_before: list[Tensor] = []

    def _columns(self, part: Part, feature: int = 0) -> slice:
        start, count = self._parts[part]
        return slice(start + feature * count, start + (feature + 1) * count)

    def _mean(self, weights: Tensor, terms: Tensor, columns: slice) -> Tensor:
        """Of weights [..., rows] times terms, among those at risk."""
        shares = weights * self._at_risk / self._at_risk.sum()
        return shares @ terms[:, : columns.stop - columns.start]

    def draw_covariates(self, visit: int) -> Tensor:
        design, stage = self.model.design, min(visit, 1)
        due = [
            k for k in design.due(visit, "covariates") if ("covariates", stage, k) in self._parts
        ]
        terms = terms_of(design, self.history.at_visit(visit)) if due else torch.empty(0)
        values = super().draw_covariates(visit)
        for k in due:
            present, noise = covariate_noise(design.covariates[k], values[:, k], terms)
            for feature, own in enumerate(noise.T):
                if own.std() < _LEAST_NOISE:
                    continue
                columns = self._columns(("covariates", stage, k), feature)
                self._draws.append(_Draw(own, columns, self._mean(present, terms, columns)))
        return values

    def draw_outcomes(self, visit: int, means: Tensor | None) -> Tensor:
        laws, inputs = self.laws(visit), self.history.at_visit(visit)
        terms = terms_of(self.model.design, inputs, by_time=True)
        values, before = (
            self.draw_outcomes_from(visit, laws, None),
            torch.tensor([len(self._draws)]),
        )
        for k, law in laws.items():
            gradient = terms.new_zeros(1, self._error.factor.shape[1])
            centred = terms.new_zeros(1, SUBJECTS)
            if isinstance(law, Law):
                mean, slope = (each.flatten() for each in mean_and_slope(law))
                columns = self._columns(("outcomes", min(visit, 1), k))
                gradient[0, columns] = slopes = self._mean(slope, terms, columns)
                if values[:, k].std() > 0:  # as with a level that nobody reaches
                    self._draws.append(_Draw(values[:, k] - mean, columns, slopes))
                shares = self._at_risk / self._at_risk.sum()
                centred[0] = (mean - shares @ mean) * shares * SUBJECTS
                # The mean is among survivors, so it moves with the hazards that chose them.
                for period in self._periods:
                    for cause, rises in enumerate(period.rises):
                        own = self._columns(("events", 0, cause))
                        gradient[0, own] -= self._mean(
                            (mean - shares @ mean) * rises.sum(0), period.terms, own
                        )
            self._outcomes[visit, k] = _Margin(centred, gradient, before)
        return values

    def draw_events(self, period: int) -> tuple[Tensor, Tensor]:
        hazards, knots = self.hazards(period), self.events.knots(period)
        ticks = self._ticks[(self._ticks >= knots[0]) & (self._ticks <= knots[-1])]
        rises = torch.stack(
            [each.at(ticks).diff(dim=1).transpose(0, 1).flatten(1) for each in hazards]
        )
        terms = terms_of(self.model.design, self.history.in_period(period))
        self._periods.append(_Period(sum(map(len, self._draws_before)), rises, terms))
        self._chances.append(incidence(rises, ticks.diff()) * self._at_risk)
        self._draws_before.append(torch.full((len(ticks) - 1,), len(self._draws)))
        self._at_risk = self._at_risk * (-rises.sum((0, 1))).exp().clamp(min=1e-30)
        return self.draw_events_from(period, hazards)

    def errors(self) -> Errors:
        margins = list(self._outcomes.values())
        if not self._periods:
            return Errors(
                dict(zip(self._outcomes, self._through_draws(margins), strict=True)), None
            )
        chances, of_baseline = self._of_hazards()
        found = self._through_draws([*margins, chances])
        found = torch.nn.functional.pad(found, (0, of_baseline.shape[1]))
        found[len(margins) :, -of_baseline.shape[1] :] = of_baseline
        outcomes = dict(zip(self._outcomes, found, strict=False))
        return Errors(outcomes, found[len(margins) :].unflatten(0, (2, -1)))

    def _through_draws(self, margins: list[_Margin]) -> Tensor:
        """[every margin's rows, directions]."""
        gradient = torch.cat([margin.gradient for margin in margins])
        before = torch.cat([margin.draws_before for margin in margins])
        if before.any():
            # The baseline is in the regression only to take noise out of it.
            known = features(self.model.design.baseline, self.baseline)[
                :, : SUBJECTS // 20
            ].double()
            noise = torch.stack([draw.noise for draw in self._draws], 1)
            spreads = noise.std(0).clamp(min=1e-300)
            terms = torch.cat([noise / spreads, known, known.new_ones(SUBJECTS, 1)], 1)
            slopes = linear_fit(terms, torch.cat([margin.values for margin in margins]).T)
            for k, draw in enumerate(self._draws):
                own = slopes[k] / spreads[k] * (k < before)
                gradient[:, draw.columns] += torch.outer(own, draw.slopes)
        return gradient @ self._error.factor.double().T

    def _of_hazards(self) -> tuple[_Margin, Tensor]:
        """The chances [2 × cells], and their errors from the shape of the event's baseline."""
        chances = torch.cat(self._chances, 1)
        cells, kinds = chances.shape[1], torch.stack([chances[0], chances[1:].sum(0)])
        gradient = chances.new_zeros(2, cells, self._error.factor.shape[1])
        of_baseline = chances.new_zeros(2, cells, cells)
        assert self._error.events is not None
        counts = interpolate(self._ticks, self.events.mesh, self._error.events, right=True).diff()
        for period in self._periods:
            within = slice(period.first, period.first + period.rises.shape[1])
            total = period.rises.sum(0).clamp(1e-6, 50)
            # The share of its cell that passes before an event.
            passed = 1 / total - 1 / torch.expm1(total)
            for cause, rises in enumerate(period.rises):
                columns = self._columns(("events", 0, cause))
                terms = period.terms[:, : columns.stop - columns.start] / SUBJECTS
                direct = -kinds[:, within] * (rises.cumsum(0) - (1 - passed) * rises)
                direct[min(cause, 1)] += chances[cause, within]
                gradient[:, within, columns] += direct @ terms
                later = kinds[:, within.stop :] @ (rises.sum(0)[:, None] * terms)
                gradient[:, within.stop :, columns] -= later
            # Each cell's count of events is Poisson. The period's total is in the equations.
            rises, own = period.rises[0], torch.arange(within.start, within.stop)
            by_cell = -(kinds @ rises.T) * (torch.arange(cells)[:, None] > own)
            by_cell[:, own, own - period.first] -= (kinds[:, within] * passed * rises).sum(2)
            by_cell[0, own, own - period.first] += chances[0, within].sum(1)
            events = counts[within].clamp(min=1e-9)
            relative = by_cell / events - by_cell.sum(2, keepdim=True) / events.sum()
            of_baseline[..., within] = relative * events.sqrt() / SUBJECTS
        before = torch.cat(self._draws_before).repeat(2)
        return _Margin(kinds.flatten(0, 1), gradient.flatten(0, 1), before), of_baseline.flatten(
            0, 1
        )
