"""Contrasts two interventions on the same subjects."""

import math
from collections.abc import Iterator
from functools import partial

from cohortsmith.analysis.agreement import AGREEMENT_LEVEL, disagreement, doubly_robust
from cohortsmith.analysis.among import Among
from cohortsmith.analysis.common import (
    Entry,
    borrow_intervals,
    cautions,
    chosen_entries,
    distinct_warnings,
    for_fitted_margins,
    wanted_by,
)
from cohortsmith.analysis.integration import Results
from cohortsmith.analysis.private import NO_QUANTILE_INTERVAL
from cohortsmith.analysis.risk import hazard_ratio
from cohortsmith.analysis.statistics import Statistic
from cohortsmith.analysis.subjects.averaging import check_selection, integrator_for
from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.analysis.uncertainty import IDENTITY, LOG, LOG_ODDS, estimate
from cohortsmith.errors import Faults, InvalidError, Notice
from cohortsmith.model.field import CohortField
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.sampling.eligibility import Eligibility
from cohortsmith.model.sampling.regime import Regime
from cohortsmith.spec.queries import EffectsRequest, Intervention
from cohortsmith.spec.results import Effect

_TRANSFORMS = {"ratio": LOG, "hazard_ratio": LOG, "odds_ratio": LOG_ODDS}
_OF_EVENTS = ("rmst_difference", "hazard_ratio")
_NONE_FOR_SUBJECTS = Notice(
    code="no_quantile_interval",
    detail="Quantiles for `subjects` rest on the shape of each one's law, and have no intervals.",
)

# The signs and figures whose sum, on the measure's scale, is an effect.
Terms = list[tuple[int, Statistic]]


def describe_effects(
    model: FittedModel, request: EffectsRequest, where: str, subjects: Subjects | None = None
) -> tuple[list[Effect], list[Notice]]:
    """`subjects` is the upload that the request names, if any."""
    layout, faults = model.layout, Faults("invalid_request")
    entries = chosen_entries(model, request, _usual_outcomes(layout, request), faults, where)
    _check_measure(request, list({e.field.name: e.field for e in entries}.values()), faults, where)
    eligibility = Eligibility.check(model, request, faults, where)
    arms, reference = _interventions(layout, request, faults, where)
    control = Regime.check(layout, reference, faults, where, "control")
    regimes = [Regime.check(layout, arm, faults, where, "treated") for arm in arms]
    among = Among.check(model, request.among, [control, *regimes], faults, where)
    check_selection(request, faults, where)
    faults.raise_any()

    integrator = integrator_for(
        model, eligibility, wanted_by(entries, request), [control, *regimes], where, among, subjects
    )
    entries = [entry for entry in entries if integrator.has_values(entry.key)]
    untreated = integrator.results(control)
    effects, warnings = [], list(cautions(integrator, control, untreated))
    for regime in regimes:
        treated = integrator.results(regime)
        warnings += cautions(integrator, regime, treated)
        extrapolated = treated.extrapolated or untreated.extrapolated
        for entry in entries:
            for quantile, terms in _terms(request, entry, treated, untreated, where):
                transform = _TRANSFORMS.get(request.measure, IDENTITY)
                at_level = partial(
                    estimate, terms, transform, integrator=integrator, extrapolated=extrapolated
                )
                result, check = at_level(request.level), None
                if model.robust_means:
                    usual = at_level(AGREEMENT_LEVEL)
                    check = doubly_robust(
                        model, request, entry.field.name, (regime, control), usual
                    )
                interval = result.interval
                # A quantile that sits on a level or a spike jumps, which no spread describes.
                if quantile is not None and entry.key and interval:
                    stepped = treated.outcomes[entry.key].levels is not None
                    interval = None if stepped or interval[0] == interval[1] else interval
                    if model.privacy or subjects:
                        interval = None
                        warnings.append(_NONE_FOR_SUBJECTS if subjects else NO_QUANTILE_INTERVAL)
                effects.append(
                    Effect(
                        outcome=entry.field.name,
                        outcome_level=entry.level,
                        time=entry.time,
                        measure=request.measure,
                        quantile=quantile,
                        treated=regime.echo,
                        control=control.echo,
                        estimate=result.value,
                        interval=interval,
                        mc_error=result.mc_error,
                        extrapolated=extrapolated,
                        doubly_robust=check,
                    )
                )
    if kept := for_fitted_margins(request, entries, integrator):
        fitted, warnings = describe_effects(model.as_fitted, kept, where, subjects)
        borrow_intervals(effects, fitted, {"treated", "outcome", "time", "quantile"})
    warnings += subjects.warnings if subjects else []
    return effects, distinct_warnings(warnings + disagreement(effects))


def _usual_outcomes(layout: CohortLayout, request: EffectsRequest) -> list[str]:
    if request.measure in _OF_EVENTS and layout.event:
        return [layout.event.status]
    return (
        layout.outcomes
        if request.measure == "quantile_difference" and layout.outcomes
        else layout.responses
    )


def _check_measure(
    request: EffectsRequest, outcomes: list[CohortField], faults: Faults, where: str
) -> None:
    measure = request.measure
    if (measure == "quantile_difference") != bool(request.quantiles):
        faults.add(
            [where, "quantiles"],
            "Give `quantiles` with the measure `quantile_difference`, and with no other.",
        )
    for field in outcomes:
        is_event, needed = field.role == "status", None
        if measure in _OF_EVENTS and not is_event:
            needed = "a time-to-event outcome"
        elif measure == "odds_ratio" and field.type != "binary" and not is_event:
            needed = "a binary outcome"
        elif measure == "quantile_difference" and is_event:
            needed = "a measured outcome"
        if needed:
            message = (
                f"`{measure}` needs {needed}, which {field.name!r} is not. Change `measure`, or "
                "choose `outcomes`."
            )
            faults.add([where, "measure"], message)


def _interventions(
    layout: CohortLayout, request: EffectsRequest, faults: Faults, where: str
) -> tuple[list[Intervention], Intervention]:
    """The treated regimes and the control. By default, each arm against the reference."""
    if request.treated is not None and request.control is not None:
        return [request.treated], request.control
    name = layout.treatments[0]
    levels = layout.by_name[name].levels
    if levels is None or len(layout.treatments) > 1:
        example = dict.fromkeys(layout.treatments, "...")
        for key in ("treated", "control"):
            if getattr(request, key) is None:
                faults.add(
                    [where, key],
                    f"A dose, or several treatments, has no default contrast. Give `{key}` as "
                    f"{example}.",
                )
        return [], {}
    control: Intervention = {name: levels[0]} if request.control is None else request.control
    if request.treated is not None:
        return [request.treated], control
    taken = Regime.check(layout, control, Faults("ignored")).echo
    return [{name: level} for level in levels if {name: level} != taken], control


def _terms(
    request: EffectsRequest, entry: Entry, treated: Results, control: Results, where: str
) -> Iterator[tuple[float | None, Terms]]:
    """Before any event, or for a change at baseline, a ratio is undefined.

    That is an error only at a time that was asked for.
    """
    measure = request.measure
    if entry.key is not None:
        arms = treated.outcomes[entry.key], control.outcomes[entry.key]
        if measure == "quantile_difference":
            firsts, seconds = (arm.quantile_statistics(request.quantiles) for arm in arms)
            for quantile, first, second in zip(request.quantiles, firsts, seconds, strict=True):
                yield quantile, [(1, first), (-1, second)]
            return
        first, second = (arm.mean() for arm in arms)
    else:
        assert treated.risk is not None
        assert control.risk is not None
        if measure == "rmst_difference":
            first, second = (
                arm.time_lost(entry.tick, entry.moment) for arm in (control.risk, treated.risk)
            )
        else:
            first, second = treated.risk.by(entry.tick), control.risk.by(entry.tick)
    top = 1 if measure == "odds_ratio" else math.inf
    if measure in _TRANSFORMS and not (0 < first.value < top and 0 < second.value < top):
        if request.times is None and (
            entry.is_pre_treatment or (entry.key is None and first.value == second.value == 0)
        ):
            return
        when = "" if entry.time is None else f" at time {entry.time!r}"
        message = (
            f"The means of {entry.field.name!r}{when} are {first.value:.4g} and "
            f"{second.value:.4g}, which have no meaningful {measure}. Use "
            f"`difference`{' or other `times`' * bool(when)}."
        )
        raise InvalidError.at("undefined_measure", [where, "measure"], message)
    if measure == "hazard_ratio" and treated.risk and control.risk:
        yield None, [(1, hazard_ratio(treated.risk, control.risk, entry.tick))]
    else:
        yield None, [(1, first), (-1, second)]
