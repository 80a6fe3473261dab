"""What a custodian is told of a private version. All follows from the request or is noised."""

import math
from collections.abc import Iterator

from cohortsmith.errors import Notice, listing
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.private.declaration import Declaration

_LARGE_EPSILON = 10  # by the table of odds in docs/privacy.md, little is left beyond it


def privacy_warnings(declaration: Declaration, model: FittedModel) -> Iterator[Notice]:
    privacy, layout = declaration.privacy, model.columns
    if privacy.epsilon >= _LARGE_EPSILON:
        detail = (
            f"An epsilon of {privacy.epsilon:g} protects very little: it lets one person's taking "
            f"part make a result about 10^{privacy.epsilon / math.log(10):.0f} times as likely. "
            "Treat this version almost as you would the rows, or choose an epsilon of 4 or less."
        )
        yield Notice(code="epsilon_large", detail=detail)
    if model.subjects * privacy.delta > 0.1:
        detail = (
            f"A delta of {privacy.delta:g} is not far below one in the number of subjects, so "
            "epsilon overstates the protection. Choose a smaller delta."
        )
        yield Notice(code="delta_large", detail=detail)
    if privacy.generator != "neural" and layout.visit_covariates:
        detail = (
            f"The generator {privacy.generator!r} coarsens covariates that follow a treatment, so "
            "any part of an effect that passes through them is distorted. Use 'neural'."
        )
        yield Notice(code="coarse_feedback", detail=detail)
    if unsaid := [n for n in layout.repeated if "varies" not in privacy.domain[n].model_fields_set]:
        detail = (
            f"In samples, {listing(unsaid)} may change from visit to visit, since the domain does "
            "not say whether it `varies`. If it is fixed, as sex or a randomised arm is, set "
            "`varies` to false, or name a covariate in `baseline`."
        )
        yield Notice(code="columns_vary", detail=detail)
