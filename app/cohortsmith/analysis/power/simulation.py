"""Draws trials and counts how many find an effect.

Every trial has fresh subjects. A smaller trial is the start of the largest, so that the sizes
cost no more to draw than the largest alone.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cohortsmith.analysis.power import significance
from cohortsmith.analysis.power.design import Trial
from cohortsmith.analysis.report.subjects import (
    Subjects,
    before_treatment,
    design_matrix,
    sampled_blocks,
)
from cohortsmith.errors import Notice
from cohortsmith.model.field import Numbers
from cohortsmith.model.fitted import FittedModel
from cohortsmith.spec.power import PowerPoint, PowerResult
from cohortsmith.spec.queries import Intervention, SampleRequest

_CELLS_AT_ONCE = 500_000
_EVENTS_A_TERM = 10


class _Arm:
    """Hands out an arm's subjects, as a study would record them, any number at a time."""

    def __init__(
        self, model: FittedModel, trial: Trial, do: Intervention, size: int, seed: int
    ) -> None:
        request, self._size = trial.request, size
        causal = [field.name for field in model.layout.fields if field.role != "other"]
        asked = SampleRequest(
            n=size * request.replicates, do=do, given=request.given, at=request.at, columns=causal
        )
        self._names = [trial.endpoint.field.name, *(field.name for field in trial.covariates)]
        self._blocks, self._waiting = sampled_blocks(model, asked, seed), list[Subjects]()

    def draw(self, trials: int) -> Subjects:
        while sum(map(len, self._waiting)) < trials * self._size:
            block = next(self._blocks)
            self._waiting.append(Subjects({n: block.values[n] for n in self._names}, block.end))
        joined = Subjects.join(self._waiting)
        self._waiting = [joined.take(slice(trials * self._size, None))]
        return joined.take(slice(trials * self._size))


def simulate_power(
    model: FittedModel, ref: str, trial: Trial, progress: Callable[[str, float], None]
) -> PowerResult:
    request, largest = trial.request, np.max(trial.sizes, 0).tolist()
    seeds = np.random.SeedSequence(request.seed).generate_state(2).tolist()
    arms = [
        _Arm(model, trial, do, size, seed)
        for do, size, seed in zip((trial.treated, trial.control), largest, seeds, strict=True)
    ]
    at_once = max(1, _CELLS_AT_ONCE // (sum(largest) * (trial.terms + len(model.layout.schedule))))
    found: list[list[Numbers]] = [[] for _ in trial.sizes]
    visits = before_treatment(model.layout)
    for done in range(0, request.replicates, at_once):
        progress("simulating", done / request.replicates)
        trials = min(at_once, request.replicates - done)
        drawn = Subjects.join([arm.draw(trials) for arm in arms])
        columns = [(z, drawn.values[z.name][:, visits[z.name]]) for z in trial.covariates]
        is_treated = np.arange(len(drawn)) < trials * largest[0]
        terms = np.column_stack([design_matrix(columns, len(drawn)), is_treated])
        treated = np.flatnonzero(is_treated).reshape(trials, -1)
        controls = np.flatnonzero(~is_treated).reshape(trials, -1)
        for results, size in zip(found, trial.sizes, strict=True):
            members = np.hstack([treated[:, : size[0]], controls[:, : size[1]]])
            results.append(_analyse(trial, drawn.take(members), terms[members]))
    points = [
        _point(trial, size, np.hstack(results))
        for size, results in zip(trial.sizes, found, strict=True)
    ]
    return PowerResult(
        model=ref,
        outcome=trial.endpoint.field.name,
        time=trial.endpoint.time,
        treated=trial.treated,
        control=trial.control,
        test=trial.test,
        covariates=[field.name for field in trial.covariates],
        power=points,
        warnings=list(_cautions(model, trial, points)),
    )


def _analyse(trial: Trial, trials: Subjects, terms: Numbers) -> Numbers:
    """Each trial's p-value, subjects analysed and events. Its arrays start [trials, subjects]."""
    endpoint = trial.endpoint
    values = trials.values[endpoint.field.name]
    if endpoint.key is None:
        # A competing event censors, so the hazard tested is the cause-specific one.
        had_event = 1.0 * ((values[..., 0] == 0) & (trials.end <= endpoint.moment))
        chances = significance.cox(trials.end, had_event, terms)
        return np.stack([chances, np.full(len(had_event), had_event.shape[1]), had_event.sum(1)])
    response = values[..., endpoint.key[0]]
    if trial.request.summary == "mean":
        # Centred by visit, or a trend in time would count against those who leave early.
        values = values[..., min(trial.first_visit, endpoint.key[0]) : endpoint.key[0] + 1]
        response = _mean(values - _mean(values, 1)[:, None], 2)
    test = significance.linear if trial.test in ("t_test", "ancova") else significance.logistic
    return np.stack([test(response, terms), (~np.isnan(response)).sum(1), np.nansum(response, 1)])


def _mean(values: Numbers, axis: int) -> Numbers:
    counts = (~np.isnan(values)).sum(axis)
    return np.where(counts > 0, np.nansum(values, axis) / counts.clip(1), np.nan)


def _point(trial: Trial, size: tuple[int, int], results: Numbers) -> PowerPoint:
    chances, analysed, events = results
    power, count = float((chances < trial.request.alpha).mean()), len(chances)
    # All or none succeeding does not make the error nil.
    inner = np.clip(power, 1 / count, 1 - 1 / count)
    return PowerPoint(
        n=sum(size),
        power=power,
        mc_error=np.sqrt(inner * (1 - inner) / count),
        n_treated=size[0],
        n_control=size[1],
        analysed=analysed.mean(),
        events=None if trial.test in ("t_test", "ancova") else events.mean(),
        untestable=int(np.isnan(chances).sum()),
    )


def _cautions(model: FittedModel, trial: Trial, points: list[PowerPoint]) -> Iterator[Notice]:
    name, layout = trial.endpoint.field.name, model.layout
    if name not in model.changes.margin and trial.treated != trial.control:
        detail = (
            "The effect is taken as fitted, without its uncertainty. To plan for a chosen effect, "
            "derive a version with that `margin`."
        )
        yield Notice(code="fitted_effect", detail=detail)
    if layout.cluster:
        detail = (
            f"The study was clustered by {layout.cluster!r}, but these trials randomise "
            "independent subjects. One that randomises clusters of m subjects has less power: it "
            "needs at least 1 + (m - 1) * ICC times as many, where ICC is the endpoint's "
            "intracluster correlation."
        )
        yield Notice(code="clusters_ignored", detail=detail)
    if layout.crossovers:
        detail = (
            "The study was a crossover, but these trials compare parallel groups. This is not the "
            "power of a comparison within subjects."
        )
        yield Notice(code="parallel_groups", detail=detail)
    if sizes := [point.n for point in points if point.untestable]:
        detail = f"Some trials of {max(sizes)} subjects allowed no test, and count as failures."
        yield Notice(code="untestable_trials", detail=detail)
    binary = trial.endpoint.key is not None
    if sizes := [
        point.n
        for point in points
        if point.events is not None
        and min(point.events, point.analysed - point.events if binary else np.inf)
        < _EVENTS_A_TERM * (trial.terms + 1)
    ]:
        detail = (
            f"Trials of {max(sizes)} subjects have under {_EVENTS_A_TERM} events for each term, so "
            "the test may miss its level. Check it with the same `treated` and `control`."
        )
        yield Notice(code="few_events", detail=detail)
    if any(
        layout.by_name[column].is_outside(np.array(dose, float))
        for arm in (trial.treated, trial.control)
        for column, dose in arm.items()
        if isinstance(dose, float | list) and not layout.by_name[column].levels
    ):
        yield Notice(code="extrapolated", detail="An arm's dose lies outside the data.")
