"""Sets a fitted average effect beside the doubly robust estimate of it."""

import math

from cohortsmith.analysis.uncertainty import Estimate
from cohortsmith.errors import Notice
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.sampling.regime import Regime
from cohortsmith.spec.queries import EffectsRequest
from cohortsmith.spec.results import DoublyRobust, Effect

# Whether the two agree does not depend on the level that a request asks for.
AGREEMENT_LEVEL = 0.95


def doubly_robust(
    model: FittedModel,
    request: EffectsRequest,
    outcome: str,
    regimes: tuple[Regime, Regime],
    usual: Estimate,
) -> DoublyRobust | None:
    """`usual` is the model's effect at `AGREEMENT_LEVEL`. Without its interval, none applies."""
    means = model.robust_means.get(outcome)
    whole = request.given is None and not request.at and request.measure == "difference"
    whole = whole and not (request.among or request.subjects)
    if not (means and whole and usual.interval and all(each.is_fixed for each in regimes)):
        return None
    field = model.layout.by_name[model.layout.treatments[0]]
    treated, control = (_arm(regime, field.codes or []) for regime in regimes)
    if not means.can_contrast(treated, control):
        return None
    value, reach = means.difference(treated, control), means.reach(treated, control, request.level)
    # As if they were independent. They share their data, so chance parts them far less than that.
    allowed = math.hypot(
        means.reach(treated, control, AGREEMENT_LEVEL), usual.interval[1] - usual.value
    )
    return DoublyRobust(
        estimate=value,
        interval=(value - reach, value + reach),
        agrees=abs(value - usual.value) <= allowed + 2 * usual.mc_error,
    )


def _arm(regime: Regime, codes: list[float]) -> int:
    setting = regime.settings[0]
    assert isinstance(setting, list)
    return codes.index(setting[0])


def disagreement(effects: list[Effect]) -> list[Notice]:
    found = []
    for effect in effects:
        if (check := effect.doubly_robust) and not check.agrees:
            (treated,), (control,) = effect.treated.values(), effect.control.values()
            detail = (
                f"The effect of {treated!r} against {control!r} on {effect.outcome!r} is "
                f"{effect.estimate:.4g} in the model, but a doubly robust estimate from the same "
                f"data is {check.estimate:.4g}. The model's is true of its samples; trust neither "
                "about the real population until you have looked at overlap and extreme values."
            )
            found.append(Notice(code="estimates_disagree", detail=detail))
    return found
