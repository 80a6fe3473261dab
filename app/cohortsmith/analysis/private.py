"""Where a private version's figures have honest intervals, and what is said where they do not."""

from collections.abc import Sequence

from cohortsmith.errors import Notice, listing
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.sampling.eligibility import Eligibility
from cohortsmith.model.sampling.regime import Regime

# Below this, a column's histogram may miss where its values lie, which no spread describes.
FEWEST_SUBJECT_EPSILONS = 1000

_NO_TEST = (
    "A test on synthetic rows can mistake privacy noise for an effect, so it is not valid for the "
    "real study."
)
_WITH_INTERVALS = (
    "These figures are true of the samples. Their intervals are about the real population, and "
    "allow for sampling and for privacy noise. They assume that the declared bounds cut off "
    "nothing and, unless treatment was randomised, that covariates confound it in a simple way: "
    f"a private fit learns few interactions. {_NO_TEST}"
)
_OF_RELEASE_0_1 = (
    "These figures are true of the samples. As estimates for the real population they "
    "carry privacy noise and rest on a simple model, so they have no intervals."
)


def knows_its_error(model: FittedModel) -> bool:
    """Whether it is a private fit whose margins are as fitted, and that stored their errors."""
    changes = model.changes
    is_fitted = not (changes.margin or changes.dependence or changes.replaces_covariates)
    return bool(model.privacy and model.fitted.sampling_error and is_fitted)


def why_no_interval(model: FittedModel) -> str | None:
    """For any figure of a private fit."""
    layout = model.columns
    if model.privacy and model.subjects * model.privacy.epsilon < FEWEST_SUBJECT_EPSILONS:
        return (
            f"subjects times epsilon is under about {FEWEST_SUBJECT_EPSILONS:,}, where even the "
            "size of the noise's effect is unsure"
        )
    if later := list(dict.fromkeys([*layout.visit_covariates, *layout.repeated])):
        return (
            f"an effect passes through the course of {listing(later)}, which a private fit learns "
            "too roughly to say how far off it is"
        )
    if doses := [field.name for field in layout.of(layout.treatments) if field.levels is None]:
        return f"the curve of the dose {listing(doses)} is learnt only as far as the budget allows"
    return None


def why_none_here(
    eligibility: Eligibility, regimes: Sequence[Regime], *, is_for_group: bool
) -> str | None:
    """For one request."""
    if is_for_group:
        return (
            "`among` and `subjects` choose people by all their covariates, and a private fit lets "
            "an effect vary only with `modifiers`"
        )
    if named := eligibility.covariates_named:
        return f"a private fit lets an effect vary only with `modifiers`, and not {listing(named)}"
    if not all(regime.is_fixed for regime in regimes):
        return (
            "a rule, or a treatment left unset, treats some subjects and not others, and a "
            "private fit lets an effect vary only with `modifiers`"
        )
    return None


def private_estimate(model: FittedModel, no_interval_because: str | None) -> Notice:
    detail = _WITH_INTERVALS
    if model.fitted.sampling_error is None:
        detail = _OF_RELEASE_0_1
    elif because := no_interval_because or (
        not knows_its_error(model) and "a part of the fit was replaced"
    ):
        detail = (
            "These figures are true of the samples. As estimates for the real population they "
            f"have no intervals: {because}. {_NO_TEST}"
        )
    return Notice(code="private_estimate", detail=detail)


NO_QUANTILE_INTERVAL = Notice(
    code="no_quantile_interval",
    detail="A private fit gives an outcome a simple shape, so its quantiles have no intervals.",
)
