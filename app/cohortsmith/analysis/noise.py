"""Whether privacy noise outweighs what a private fit says, by its own intervals."""

import math
from collections.abc import Iterator
from dataclasses import replace

from cohortsmith.analysis.effects import describe_effects
from cohortsmith.analysis.private import knows_its_error, why_no_interval
from cohortsmith.errors import Notice
from cohortsmith.model.fitted import FittedModel
from cohortsmith.privacy.uncertainty import without_noise
from cohortsmith.spec.queries import EffectsRequest, Intervention
from cohortsmith.spec.results import Effect

_ENOUGH_SUBJECT_EPSILONS = 2000  # see the errors against epsilon in docs/benchmarks.md
_MUCH_OF_AN_EFFECT = 0.25
_CURE = "Use more subjects, fewer columns or a larger epsilon."


def noise_warnings(model: FittedModel) -> Iterator[Notice]:
    """A fit that has no intervals is judged by its noisy count of subjects."""
    assert model.privacy is not None
    if knows_its_error(model) and not why_no_interval(model):
        detail = next(_outweighed_effects(model), None)
    elif model.subjects * model.privacy.epsilon < _ENOUGH_SUBJECT_EPSILONS:
        detail = (
            f"Subjects times epsilon is under about {_ENOUGH_SUBJECT_EPSILONS:,}, so noise "
            "outweighs much of the data. Associations and effects shrink, and may be far off."
        )
    else:
        detail = None
    if detail:
        yield Notice(code="privacy_noise_large", detail=f"{detail} {_CURE}")


def _outweighed_effects(model: FittedModel) -> Iterator[str]:
    """Those that noise moves further than sampling does, and by much of their own size."""
    assert model.fitted.sampling_error is not None
    error = without_noise(model.fitted.sampling_error)
    noiseless = replace(model, fitted=replace(model.fitted, sampling_error=error))
    for effect, alone in zip(_effects(model), _effects(noiseless), strict=True):
        if effect.interval is None or alone.interval is None:
            continue
        whole, of_sampling = ((high - low) / 2 for low, high in (effect.interval, alone.interval))
        of_noise = math.sqrt(max(0, whole**2 - of_sampling**2))
        if of_noise > max(of_sampling, _MUCH_OF_AN_EFFECT * abs(effect.estimate)):
            yield (
                f"Privacy noise may move the effect on {effect.outcome!r}, which is "
                f"{effect.estimate:.2g} here, by {of_noise:.2g}, and sampling by only "
                f"{of_sampling:.2g}. Samples may show an effect that the source lacks, or hide one."
            )


def _effects(model: FittedModel) -> list[Effect]:
    """Of each arm against the reference. With several treatments, of all at their last level."""
    fields, request = model.layout.of(model.layout.treatments), EffectsRequest()
    if len(fields) > 1:
        arms: list[Intervention] = [{f.name: (f.levels or [])[k] for f in fields} for k in (-1, 0)]
        request = EffectsRequest(treated=arms[0], control=arms[1])
    return describe_effects(model, request, "body")[0]
