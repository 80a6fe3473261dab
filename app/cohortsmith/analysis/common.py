"""What margins and effects check and report alike."""

from cohortsmith.errors import Faults, Notice, listing, suggestion
from cohortsmith.model.eligibility import Eligibility
from cohortsmith.model.layout import Field, Layout
from cohortsmith.spec.queries import AnalysisRequest


def chosen_outcomes(
    layout: Layout, request: AnalysisRequest, faults: Faults, where: str
) -> dict[int, Field]:
    """The outcomes to describe, by their position in the model."""
    if request.times:
        faults.add([where, "times"], "This study has one time point. Leave `times` out.")
    for name in request.outcomes or []:
        if name not in layout.outcomes:
            faults.add(
                [where, "outcomes"],
                f"{name!r} is not an outcome. {suggestion(name, layout.outcomes)}",
            )
    fields = enumerate(layout.of(layout.outcomes))
    return {
        index: field
        for index, field in fields
        if field.name in (request.outcomes or layout.outcomes)
    }


def subgroup_caution(eligibility: Eligibility) -> Notice | None:
    if eligibility.given is None:
        return None
    named = eligibility.population.layout.of(eligibility.given.compiled.columns)
    if not (plain := [field.name for field in named if field.role == "covariate"]):
        return None
    detail = (
        f"`given` selects on {listing(plain)}, along which differences are shrunk, so intervals "
        "may be too narrow. For a firmer answer, fit with them in `modifiers`."
    )
    return Notice(code="subgroup_not_modifier", detail=detail)


def distinct_warnings(warnings: list[Notice | None]) -> list[Notice]:
    return list({warning.code: warning for warning in warnings if warning}.values())
