"""What margins and effects check and report alike."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from cohortsmith.analysis.integration import Integrator, Results, Wanted
from cohortsmith.analysis.private import knows_its_error, private_estimate
from cohortsmith.analysis.support import weak_support
from cohortsmith.errors import Faults, Notice, RefusalError, listing, suggestion
from cohortsmith.model.field import CohortField
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.private.scope import guarantee_of
from cohortsmith.model.sampling.regime import Regime
from cohortsmith.model.truncation import FEW_AT_RISK
from cohortsmith.spec.base import Level
from cohortsmith.spec.privacy import STATEMENTS
from cohortsmith.spec.queries import AnalysisRequest, OutcomesRequest, PredictionsRequest
from cohortsmith.spec.results import Effect, Margin

Request = TypeVar("Request", bound=AnalysisRequest)
_SHIFTED = 0.25  # a squared distance: half a standard deviation
_BRIEF = 0.05  # of the time asked for; so short a stretch holds little of the risk


@dataclass(frozen=True)
class Entry:
    """One outcome at one visit, or the event by one `tick`. `moment` is `time` as a number."""

    field: CohortField
    time: float | str | None
    moment: float
    key: tuple[int, int] | None = None
    tick: float = 0
    is_pre_treatment: bool = False

    @property
    def level(self) -> Level | None:
        return self.field.counted_level if self.key else self.field.label(0.0)


def chosen_entries(
    model: FittedModel,
    request: AnalysisRequest | PredictionsRequest,
    default: list[str],
    faults: Faults,
    where: str,
) -> list[Entry]:
    """In time order. `default` names the outcomes that are meant if the request names none."""
    layout, names = model.layout, request.outcomes or default
    if not layout.responses:
        faults.add([where, "outcomes"], "This model has no outcome. Fit it again with `outcomes`.")
    for name in names:
        if name not in layout.responses:
            faults.add(
                [where, "outcomes"],
                f"{name!r} is not an outcome. {suggestion(name, layout.responses)}",
            )
    timed = bool(layout.event and layout.event.time and layout.event.status in names)
    moments: set[float] | None = None
    of_event: set[float] | None = None
    if request.times is not None:
        moments, of_event = set(), set()
        for position, time in enumerate(request.times):
            with faults.at(where, "times", position):
                for wanted in _scales(layout, time, timed, moments, of_event):
                    wanted.add(_moment(layout, time, timed, is_visit=wanted is moments))
    entries = [
        entry
        for name in layout.responses
        if name in names
        for entry in _entries(model, name, moments if name in layout.outcomes else of_event)
    ]
    if request.subjects:
        # What was measured before treatment is the upload's own, and never comes back.
        later = [entry for entry in entries if not entry.is_pre_treatment]
        if entries and not later:
            message = "That is before treatment, where `subjects` have their own values."
            faults.add([where, "times"], f"{message} Ask for later `times`.")
            return []
        entries = later
    if moments and not entries and set(names) <= set(layout.responses):
        faults.add(
            [where, "times"],
            f"The study does not measure {listing(names)} then. Leave `times` out to see when it "
            "does.",
        )
    return sorted(entries, key=lambda entry: entry.moment)


def _scales(
    layout: CohortLayout, time: Level, timed: bool, of_visits: set[float], of_event: set[float]
) -> list[set[float]]:
    """Beside an event with a scale of its own, a label is a visit's and a number the event's."""
    if not (
        timed and layout.event and layout.event.starts and layout.by_name[str(layout.visit)].levels
    ):
        return [of_visits, of_event]
    return [of_visits if time in (layout.by_name[str(layout.visit)].levels or ()) else of_event]


def _moment(layout: CohortLayout, time: Level, timed: bool, *, is_visit: bool) -> float:
    if layout.visit is None and not timed:
        raise RefusalError("This study has one time point for its outcomes. Leave `times` out.")
    is_apart = bool(layout.event and layout.event.starts)
    if (
        layout.visit
        and (visit := layout.by_name[layout.visit]).levels
        and (is_visit or not (timed and is_apart))
    ):
        moment = visit.encode_value(time)
    else:
        try:
            moment = float(time)
        except ValueError:
            raise RefusalError(f"A time is a number, not {time!r}.") from None
    if (
        timed
        and layout.event
        and moment not in layout.schedule
        and not 0 <= moment <= layout.event.horizon
    ):
        raise RefusalError(
            f"Follow-up runs from 0 to {layout.event.horizon:g}, and says nothing of {moment:g}."
        )
    if not timed and moment not in layout.schedule:
        visits = map(layout.time_label, range(len(layout.schedule)))
        raise RefusalError(f"There is no visit at {time!r}. Choose from {listing(visits)}.")
    return moment


def _entries(model: FittedModel, name: str, moments: set[float] | None) -> Iterator[Entry]:
    layout, field, events = model.layout, model.layout.by_name[name], model.simulator.model.events
    index = layout.responses.index(name)
    if field.role == "status" and layout.event and events and events.grid:
        horizon = layout.event.horizon
        visits = [] if layout.event.starts else layout.schedule[layout.first_period + 1 :]
        for time in {*visits, horizon} if moments is None else moments:
            yield Entry(field, time, time, tick=max(0, math.floor(time / events.grid.step + 1e-6)))
        return
    if name in layout.subject_outcomes:
        if moments is None or layout.schedule[-1] in moments:
            key = layout.measured[index].index(True), index
            yield Entry(field, layout.time_label(-1), layout.schedule[-1], key)
        return
    for visit, time in enumerate(layout.schedule):
        if moments is None or layout.visit is None or time in moments:
            if field.role == "status":
                yield Entry(field, layout.time_label(visit), time, tick=visit + 1)
            elif layout.measured[index][visit]:
                before = visit < layout.pre_treatment.visits
                yield Entry(
                    field, layout.time_label(visit), time, (visit, index), is_pre_treatment=before
                )


def wanted_by(entries: list[Entry], request: OutcomesRequest) -> Wanted:
    ticks = [entry.tick for entry in entries if entry.key is None]
    return Wanted({entry.key for entry in entries if entry.key}, ticks, bool(request.quantiles))


def cautions(integrator: Integrator, regime: Regime, results: Results) -> Iterator[Notice]:
    model = integrator.model
    yield from _group_cautions(integrator)
    if not model.has_intervals:
        yield from _privacy_cautions(integrator)
        return
    if plain := integrator.eligibility.covariates_named:
        detail = (
            f"`given` selects on {listing(plain)}, along which differences are shrunk, so "
            "intervals may be too narrow. For a firmer answer, fit with them in `modifiers`."
        )
        yield Notice(code="subgroup_not_modifier", detail=detail)
    if not model.identified:
        detail = "The covariates all but determine a treatment, so the data give no interval."
        yield Notice(code="treatment_determined", detail=detail)
    elif results.extrapolated:
        detail = (
            "Entries marked `extrapolated` lie outside the data. They are true of the samples, "
            "but have no interval about the real population."
        )
        yield Notice(code="extrapolated", detail=detail)
    event, events = model.layout.event, model.fitted.events
    if (
        event
        and events
        and results.risk
        and events.time_of(max(integrator.wanted.ticks)) > event.thin_after
    ):
        last = event.thin_after if event.time else model.layout.time_label(int(event.thin_after))
        detail = (
            f"Fewer than {FEW_AT_RISK} subjects were followed beyond {last!r}, so later risks "
            "rest on little. Ask for earlier `times`."
        )
        yield Notice(code="few_at_risk", detail=detail)
    if results.risk:
        yield from _few_at_risk_early(integrator)
    yield from weak_support(integrator, regime)


def _group_cautions(integrator: Integrator) -> Iterator[Notice]:
    if (among := integrator.among) and among.repeated:
        detail = (
            f"{listing(among.repeated)} may change between visits. `among` means those who would "
            "have had it when it was first given, whatever they had later."
        )
        yield Notice(code="among_first_treatment", detail=detail)
    if among and integrator.model.has_intervals and (because := among.no_interval_because):
        detail = f"These figures are true of the samples, but have no intervals: {because}."
        yield Notice(code="among_not_identified", detail=detail)
    if integrator.is_for_subjects and integrator.has_intervals and integrator.shift > _SHIFTED:
        detail = (
            "The subjects differ from the fit's in covariates that are no modifiers, along which "
            "differences in an effect are shrunk. Intervals are wider for that, but allow for no "
            "bias. For a firmer answer, fit with those that matter in `modifiers`."
        )
        yield Notice(code="subjects_shifted", detail=detail)


def _few_at_risk_early(integrator: Integrator) -> Iterator[Notice]:
    layout, events = integrator.model.layout, integrator.model.fitted.events
    if not (layout.event and events) or (until := layout.event.thin_before) is None:
        return
    asked = [events.time_of(tick) for tick in integrator.wanted.ticks if tick]
    if asked and until >= _BRIEF * min(asked):
        when = until if layout.event.time else layout.time_label(int(until))
        detail = (
            f"Fewer than {FEW_AT_RISK} subjects were under observation at some time up to "
            f"{when!r}. Events then may have gone unseen, so every later risk may be too low."
        )
        yield Notice(code="few_at_risk", detail=detail)


def _privacy_cautions(integrator: Integrator) -> Iterator[Notice]:
    model = integrator.model
    if guarantee_of(model).scope == "covariates_only":
        yield Notice(code="outcomes_not_private", detail=STATEMENTS["covariates_only"])
    elif model.privacy and model.has_fitted_outcomes:
        yield private_estimate(model, integrator.no_interval_because)


def _keeps_fitted_margin(integrator: Integrator, name: str) -> bool:
    """Whether a derived model's figures for this outcome are the fit's, intervals and all."""
    model, changes = integrator.model, integrator.model.changes
    if (
        model.has_intervals
        or knows_its_error(model)
        or (model.privacy and not knows_its_error(model.as_fitted))
        or changes.replaces_covariates
        or (integrator.among and changes.assignment)
        or name in changes.margin
        or (changes.margin and name in model.layout.rules.changed)
    ):
        return False
    return (
        integrator.margins_alone
        or model.layout.responses.index(name) not in model.simulator.targets
    )


def for_fitted_margins(
    request: Request, entries: list[Entry], integrator: Integrator
) -> Request | None:
    """The part of a request that the fit itself answers for a derived model, if any."""
    kept = [entry for entry in entries if _keeps_fitted_margin(integrator, entry.field.name)]
    times = [entry.time for entry in kept if entry.time is not None]
    update = {
        "outcomes": [entry.field.name for entry in kept],
        "times": request.times and (times or None),
    }
    return request.model_copy(update=update) if kept else None


def borrow_intervals(
    own: Sequence[Margin | Effect], fitted: Sequence[Margin | Effect], keys: set[str]
) -> None:
    """An effect's doubly robust check goes with its interval."""
    lenders = {entry.model_dump_json(include=keys): entry for entry in fitted}
    for entry in own:
        lender = lenders.get(entry.model_dump_json(include=keys))
        entry.interval = lender.interval if lender else None
        if isinstance(entry, Effect) and isinstance(lender, Effect):
            entry.doubly_robust = lender.doubly_robust


def distinct_warnings(warnings: list[Notice]) -> list[Notice]:
    return list({(warning.code, warning.detail): warning for warning in warnings}.values())
