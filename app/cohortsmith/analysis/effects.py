"""Contrasts two interventions on the same subjects."""

from collections.abc import Iterator

from cohortsmith.analysis.common import chosen_outcomes, distinct_warnings, subgroup_caution
from cohortsmith.analysis.integration import Figure, Integrator, Potential
from cohortsmith.analysis.uncertainty import IDENTITY, LOG, LOG_ODDS, estimate, interval_obstacle
from cohortsmith.errors import Faults, InvalidError, Notice
from cohortsmith.model.eligibility import Eligibility
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import Field, Layout
from cohortsmith.model.regime import Regime
from cohortsmith.spec.queries import EffectsRequest, Intervention
from cohortsmith.spec.results import Effect

_TRANSFORMS = {
    "difference": IDENTITY,
    "quantile_difference": IDENTITY,
    "ratio": LOG,
    "odds_ratio": LOG_ODDS,
}


def describe_effects(
    model: FittedModel, request: EffectsRequest, where: str
) -> tuple[list[Effect], list[Notice]]:
    layout, faults = model.layout, Faults("invalid_request")
    outcomes = chosen_outcomes(layout, request, faults, where)
    _check_measure(request, list(outcomes.values()), faults, where)
    eligibility = Eligibility.check(model, request, faults, where)
    arms, reference = _interventions(layout, request, faults, where)
    control = Regime.check(layout, reference, faults, where, "control")
    regimes = [Regime.check(layout, arm, faults, where, "treated") for arm in arms]
    faults.raise_any()

    integrator = Integrator(model, eligibility, where)
    untreated, control_outside = integrator.potentials(control, outcomes)
    effects, warnings = [], [subgroup_caution(eligibility)]
    for regime in regimes:
        treated, outside = integrator.potentials(regime, outcomes)
        extrapolated = outside or control_outside
        warnings.append(obstacle := interval_obstacle(integrator, extrapolated=extrapolated))
        for index, field in outcomes.items():
            outcome = model.simulator.outcomes[index]
            for quantile, first, second in _figures(
                request, field, treated[index], untreated[index], where
            ):
                terms = [(1, first), (-1, second)]
                result = estimate(
                    terms, _TRANSFORMS[request.measure], request.level, outcome, integrator
                )
                # A quantile that sits on a level or a spike jumps, which no spread describes.
                stepped = quantile is not None and (
                    outcome.response.levels is not None or result.interval[0] == result.interval[1]
                )
                effects.append(
                    Effect(
                        outcome=field.name,
                        outcome_level=field.counted_level,
                        measure=request.measure,
                        quantile=quantile,
                        treated=regime.echo,
                        control=control.echo,
                        estimate=result.value,
                        interval=None if obstacle or stepped else result.interval,
                        mc_error=result.mc_error,
                        extrapolated=extrapolated,
                    )
                )
    return effects, distinct_warnings(warnings)


def _check_measure(
    request: EffectsRequest, outcomes: list[Field], faults: Faults, where: str
) -> None:
    if request.measure not in _TRANSFORMS:
        faults.add(
            [where, "measure"],
            f"`{request.measure}` needs a time-to-event outcome. Use `difference` or `ratio`.",
        )
    if (request.measure == "quantile_difference") != bool(request.quantiles):
        faults.add(
            [where, "quantiles"],
            "Give `quantiles` with the measure `quantile_difference`, and with no other.",
        )
    for field in outcomes:
        if request.measure == "odds_ratio" and field.type != "binary":
            message = (
                f"`odds_ratio` needs a binary outcome, which {field.name!r} is not. Change "
                "`measure`, or choose `outcomes`."
            )
            faults.add([where, "measure"], message)


def _interventions(
    layout: Layout, request: EffectsRequest, faults: Faults, where: str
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


def _figures(
    request: EffectsRequest, field: Field, treated: Potential, control: Potential, where: str
) -> Iterator[tuple[float | None, Figure, Figure]]:
    if request.measure == "quantile_difference":
        pairs = (arm.quantile_figures(request.quantiles) for arm in (treated, control))
        yield from zip(request.quantiles, *pairs, strict=True)
        return
    means = treated.mean(), control.mean()
    top = 1 if request.measure == "odds_ratio" else float("inf")
    if request.measure != "difference" and not all(0 < mean.value < top for mean in means):
        message = (
            f"The means of {field.name!r} are {means[0].value:.4g} and {means[1].value:.4g}, which "
            f"have no meaningful {request.measure}. Use `difference`."
        )
        raise InvalidError.at("undefined_measure", [where, "measure"], message)
    yield None, *means
