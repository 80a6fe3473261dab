"""What a model protects, worked out from its components."""

from cohortsmith.errors import InvalidError
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import CohortLayout
from cohortsmith.privacy.accounting import rho_for
from cohortsmith.spec.derive import Changes, FullMargin
from cohortsmith.spec.privacy import Privacy, Scope

_IN_FULL = (
    "a `margin` with a `family` for every outcome, and a `dependence` with `correlations` or a "
    "`strength` of 0"
)


def guarantee_of(model: FittedModel) -> Privacy:
    request = model.privacy or model.changes.privacy
    # A population is learnt without noise, whatever made its table.
    if request is None or model.changes.population:
        return Privacy()
    scope: Scope = "full" if model.privacy else "covariates_only"
    return Privacy(scope=scope, rho=rho_for(request.epsilon, request.delta), **dict(request))


def needs_no_fit(changes: Changes, layout: CohortLayout) -> bool:
    """Whether nothing is left of the fitted f and h. A competing event's hazard would be."""
    tied = changes.dependence
    return (
        all(isinstance(changes.margin.get(name), FullMargin) for name in layout.responses)
        and bool(tied and (tied.correlations or tied.strength == 0))
        and not (layout.event and layout.event.causes > 1)
    )


def check_private_changes(parent: FittedModel, later: Changes) -> None:
    layout, specified = parent.columns, needs_no_fit(parent.changes.then(later), parent.columns)
    if later.privacy and parent.privacy:
        message = "This version's g is private already. For another budget, fit the data again."
        raise InvalidError.at("already_private", ["body", "privacy"], message)
    if later.privacy and parent.tables:
        message = (
            "This version has linked or stacked tables, which are learnt without noise. Fit one "
            "table again, with a column for each parameter."
        )
        raise InvalidError.at("scope_impossible", ["body", "privacy"], message)
    if later.privacy and layout.with_role("other", "identifier"):
        message = (
            "This version has `others`, which are learnt without noise. Fit it again without "
            "them, or with them among the `covariates`."
        )
        raise InvalidError.at("scope_impossible", ["body", "privacy"], message)
    if later.privacy and (layout.visit or layout.event) and not specified:
        message = (
            "With visits or an event, outcomes feed later covariates and decide how long a subject "
            "is followed, so a private g alone protects nothing. Put `privacy` on a fit; or, if "
            f"there is no competing event, also give {_IN_FULL}."
        )
        raise InvalidError.at("scope_impossible", ["body", "privacy"], message)
    if not parent.has_fitted_outcomes and not specified:
        message = f"This version has no fitted outcomes to fall back on, so it needs {_IN_FULL}."
        where = "dependence" if later.dependence and not later.margin else "margin"
        raise InvalidError.at("no_fitted_outcomes", ["body", where], message)
