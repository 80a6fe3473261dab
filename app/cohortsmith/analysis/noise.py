"""Whether privacy noise outweighs what a private version says."""

from collections.abc import Iterator

from cohortsmith.errors import Notice
from cohortsmith.model.fitted import FittedModel

_ENOUGH_SUBJECT_EPSILONS = 2000  # see the errors against epsilon in docs/benchmarks.md


def noise_warnings(model: FittedModel) -> Iterator[Notice]:
    assert model.privacy is not None
    if model.subjects * model.privacy.epsilon < _ENOUGH_SUBJECT_EPSILONS:
        detail = (
            f"Subjects times epsilon is under about {_ENOUGH_SUBJECT_EPSILONS:,}, so noise "
            "outweighs much of the data. Associations and effects shrink, and may be far off. "
            "Use more subjects, fewer columns or a larger epsilon."
        )
        yield Notice(code="privacy_noise_large", detail=detail)
