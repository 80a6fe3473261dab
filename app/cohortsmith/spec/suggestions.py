"""A request for a suggested study, and its answer."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, Field, create_model

from cohortsmith.errors import InvalidError
from cohortsmith.spec.study import Study

if TYPE_CHECKING:
    SettledFields = Study
else:
    # Made from `Study`, so that each of its fields can be settled, under the same checks.
    _treatments = Study.model_fields["treatments"]
    SettledFields = create_model(
        "SettledFields",
        __base__=Study,
        __doc__="Any fields of a study. Those that are given are kept as they are.",
        treatments=(Annotated[list[str], *_treatments.metadata], Field(default_factory=list)),
    )


class SuggestRequest(SettledFields):
    """Settled fields of the study go beside `datasets`, or under `study`."""

    datasets: list[str] = Field(
        min_length=1, max_length=100, description="Of one trial, in any order."
    )
    study: SettledFields | None = None

    def settled(self) -> dict[str, Any]:
        beside = self.model_dump(exclude_unset=True, exclude={"datasets", "study"})
        under = self.study.model_dump(exclude_unset=True) if self.study else {}
        for name in beside:
            if name in under and under[name] != beside[name]:
                message = f"`{name}` is given beside `datasets` and under `study`. Give it once."
                raise InvalidError.at("invalid_request", ["body", name], message)
        return under | beside


class Reason(BaseModel):
    field: str = Field(description="The study's field that it explains.")
    table: str | None = Field(None, description="The linked table that has the `columns`.")
    columns: list[str]
    detail: str
    needs_review: bool = Field(False, description="The table does not settle this choice.")


class Suggestion(BaseModel):
    """`dataset` and `study` can be posted to /v1/fits as they are."""

    dataset: str
    study: dict[str, Any]
    reasons: list[Reason]
