"""What the networks know of a subject's past: a summary whose size does not grow with visits."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.data.plan import Step, VisitPlan
from cohortsmith.frengression.data.variable import Variable, features

_MOST_TIME_KNOTS = 12  # so that a network's size does not grow with visits


def before_visits(plan: VisitPlan, baseline: Tensor, step: Step, count: int) -> Tensor:
    """[count, rows]: the covariates' or the outcomes' last values before treatment, or NaN."""
    values = baseline.new_full((count, len(baseline)), math.nan)
    for _, own, index, column in sorted(plan.pre_treatment):
        if own == step and index < count:
            values[index] = baseline[:, column].where(~baseline[:, column].isnan(), values[index])
    return values


@dataclass(frozen=True)
class FeatureDesign:
    """How each column is shown to the networks. Modifiers lead `baseline`.

    `covariates` are drawn at visits, and `repeated_covariates` lists those drawn at every one.
    `of_past` is g's own design, where g was not fitted together with f and h. `carried`
    [visits, outcomes] is the chance that a value is carried forward.
    """

    plan: VisitPlan
    modifiers: int
    baseline: tuple[Variable, ...]
    covariates: tuple[Variable, ...]
    repeated_covariates: tuple[int, ...]
    treatments: tuple[Variable, ...]
    outcomes: tuple[Variable, ...]
    of_past: "FeatureDesign | None" = None
    carried: Tensor | None = None

    @property
    def baseline_width(self) -> int:
        return sum(variable.width for variable in self.baseline)

    def due(self, visit: int, step: Step) -> list[int]:
        """The covariates or the treatments that are drawn at this step."""
        if step == "covariates":
            return list(self.repeated_covariates if visit else range(self.plan.covariates))
        return self.plan.decided(visit, step)

    @property
    def has_feedback(self) -> bool:
        """Whether anything that an outcome reads comes after a treatment."""
        return self.plan.visits > 1 or bool(self.covariates)


def time_basis(position: int, count: int) -> Tensor:
    """Indicators of all positions but the first; for many, linear B-splines on even knots."""
    knots = min(count, _MOST_TIME_KNOTS)
    place = position * (knots - 1) / max(count - 1, 1)
    return (1 - (torch.arange(1, knots) - place).abs()).clamp(min=0)


@dataclass(frozen=True)
class _Track:
    """One column's last value seen, and features [width, rows] of it and of earlier ones."""

    value: Tensor
    latest: Tensor
    previous: Tensor
    earlier: Tensor
    total: Tensor
    stale: Tensor
    count: int

    def take(self, rows: Tensor) -> "_Track":
        parts = (self.value, self.latest, self.previous, self.earlier, self.total, self.stale)
        value, latest, previous, earlier, total, stale = (part[..., rows] for part in parts)
        return _Track(value, latest, previous, earlier, total, stale, self.count)


def _advance(
    track: _Track | None, variable: Variable, values: Tensor, *, is_treatment: bool
) -> _Track:
    """A missing value carries the last one forward."""
    absent = values.isnan()
    value = values if track is None else torch.where(absent, track.value, values)
    shown = variable.features(value).T
    if variable.scale is not None and not is_treatment:
        shown = torch.cat([shown, variable.normal_score(value)[None]])
    shown = shown * ~value.isnan()
    if track is None:
        none = torch.zeros_like(shown)
        track = _Track(torch.full_like(values, math.nan), none, none, none, none, none[:1], 0)
    previous, total = track.latest, track.total + track.latest
    if not is_treatment:
        # Before its first value a measurement is taken to have been the same; a treatment, absent.
        fresh = track.value.isnan()
        previous = torch.where(fresh, shown, previous)
        total = torch.where(fresh, shown * (track.count + 1), total)
    return _Track(
        value, shown, previous, track.previous, total, absent.float()[None], track.count + 1
    )


class History:
    """Columns enter it in causal order, so each step of a visit sees just what came before."""

    def __init__(self, design: FeatureDesign, baseline: Tensor) -> None:
        self.design, self.rows = design, len(baseline)
        self._baseline = baseline
        self._modifiers = features(design.baseline[: design.modifiers], baseline).T
        self._fixed = features(design.baseline, baseline).T
        self._treatments: dict[int, _Track] = {}
        self._covariates: dict[int, _Track] = {}
        self._outcomes: dict[int, _Track] = {}
        self._skipped = torch.zeros(1, self.rows)
        outcomes = len(design.outcomes) * (design.carried is not None)
        self._last = before_visits(design.plan, baseline, "outcomes", outcomes)
        self._of_past = History(design.of_past, baseline) if design.of_past else None

    def add_treatments(self, values: Mapping[int, Tensor]) -> None:
        if self._of_past:
            self._of_past.add_treatments(values)
        for index, column in values.items():
            track, variable = self._treatments.get(index), self.design.treatments[index]
            self._treatments[index] = _advance(track, variable, column, is_treatment=True)

    def carry_forward(self, due: list[int], drawn: Tensor) -> dict[int, Tensor]:
        """The covariates `drawn` [due, rows], with the last value seen in place of `CARRIED`."""
        values = dict(zip(due, drawn, strict=True))
        for k, column in values.items():
            if (carried := column.isneginf()).any():
                values[k] = torch.where(carried, self._covariates[k].value, column)
        return values

    def add_covariates(self, values: Mapping[int, Tensor], attended: Tensor | None = None) -> None:
        if self._of_past:
            self._of_past.add_covariates(values, attended)
        for index, column in values.items():
            variable, before = self.design.covariates[index], self._covariates.get(index)
            if index not in self.design.repeated_covariates:
                self._fixed = torch.cat([self._fixed, variable.features(column).T])
                continue
            track = self._measure(before, variable, column, "covariates", index)
            if attended is not None:
                # A skipped visit must not show here: events would be learnt from it.
                stale = torch.where(attended, track.stale, 0.0 if before is None else before.stale)
                track = replace(track, stale=stale)
            self._covariates[index] = track

    def add_outcomes(self, values: Tensor, attended: Tensor | None = None) -> None:
        """`values` is [rows, outcomes]. This closes a visit."""
        if self.design.plan.visits == 1 and not self.design.plan.periods:
            return
        if len(self._last):
            self._last = torch.where(values.T.isnan(), self._last, values.T)
        for index, variable in enumerate(self.design.outcomes):
            track = self._outcomes.get(index)
            self._outcomes[index] = self._measure(
                track, variable, values[:, index], "outcomes", index
            )
        if attended is not None:
            self._skipped = (~attended).float()[None]

    def _measure(
        self, track: _Track | None, variable: Variable, values: Tensor, step: Step, index: int
    ) -> _Track:
        """A pre-treatment value is a baseline covariate, but later visits read it as a lag too."""
        held = self.design.plan.from_baseline(track.count if track else 0, step)
        values = self._baseline[:, held[index]] if index in held else values
        return _advance(track, variable, values, is_treatment=False)

    def replay(
        self, covariates: Tensor, treatments: Tensor, outcomes: Tensor, attended: Tensor
    ) -> Iterator[tuple[int, Step]]:
        """Yields each step, then adds its values from these [visits, rows, ...] as they stand."""
        for visit, step in self.design.plan.steps():
            yield visit, step
            due = self.design.due(visit, step)
            if step == "covariates":
                self.add_covariates({k: covariates[visit, :, k] for k in due}, attended[visit])
            elif step == "outcomes":
                self.add_outcomes(outcomes[visit], attended[visit])
            else:
                self.add_treatments({k: treatments[visit, :, k] for k in due})

    def reorder(self, rows: Tensor) -> None:
        """Makes each row a copy of the one named."""
        if self._of_past:
            self._of_past.reorder(rows)
        if self.design.plan.pre_treatment:
            self._baseline = self._baseline[rows]
        self._modifiers, self._fixed = self._modifiers[:, rows], self._fixed[:, rows]
        self._last = self._last[:, rows]
        for tracks in (self._treatments, self._covariates, self._outcomes):
            tracks.update({index: track.take(rows) for index, track in tracks.items()})

    def for_past(self, visit: int) -> Tensor:
        """The context [rows, width] of g's chains."""
        return (self._of_past or self).at_visit(visit).for_association()[0]

    def at_visit(self, visit: int) -> Inputs:
        """The first visit has networks of its own, which read no time and no lags."""
        inputs = self._inputs(torch.empty(0), [], lags=False) if not visit else self._later(visit)
        if self.design.carried is None:
            return inputs
        chances = self.design.carried[visit, :, None] * ~self._last.isnan()
        carried = torch.stack([self._last.nan_to_num(0.0), chances], 1).flatten(0, 1)
        return replace(inputs, carried=carried.T[None])

    def _later(self, visit: int) -> Inputs:
        gaps = [self._skipped, *(track.stale for track in self._outcomes.values())]
        return self._inputs(time_basis(visit - 1, self.design.plan.visits - 1), gaps, lags=True)

    def in_period(self, period: int) -> Inputs:
        """For hazards. It hides what was missed, since only survivors can miss anything."""
        plan = self.design.plan
        return self._inputs(time_basis(period, plan.periods), [], lags=plan.visits > 1)

    def _inputs(self, times: Tensor, gaps: list[Tensor], *, lags: bool) -> Inputs:
        plan, treatments = self.design.plan, sorted(self._treatments.items())
        past = [times[:, None].expand(-1, self.rows)]
        for index, track in treatments:
            if lags and index in plan.repeated:
                past += [track.previous, track.earlier, track.total / plan.visits]
        covariates = [self._fixed, *gaps, *(track.stale for track in self._covariates.values())]
        for track in (*self._covariates.values(), *self._outcomes.values()):
            covariates.append(track.latest)
            if lags:
                covariates += [track.previous, track.total / track.count]
        return Inputs(
            tuple(track.latest.T[None] for _, track in treatments),
            torch.cat(past).T[None],
            len(times),
            self._modifiers.T[None],
            torch.cat(covariates).T[None],
            self._last[:0].T[None],
        )
