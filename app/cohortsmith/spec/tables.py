"""The further tables of a study, and tables that hold one row for each parameter."""

import re
from pathlib import PurePosixPath
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from cohortsmith.spec.base import ExpressionText, Request

MOST_TABLES = 64
MOST_PARAMETERS = 2000  # in one table
ALL_TABLES = "*"
MAIN_TABLE = "main"  # the name of a fit's own dataset, where it has no other
# No dot, which parts a table from its column. It is also a file's name in a zip.
TableName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$")]
Others = Annotated[list[str], Field(max_length=2000)] | Literal["all"]


def table_name(dataset: str) -> str:
    """From a dataset's name, without its folder or suffix. It may be empty."""
    stem = PurePosixPath(dataset.replace("\\", "/")).name.partition(".")[0]
    return re.sub(r"[^A-Za-z0-9_-]+", "_", stem).strip("_-")[:64]


def _increasing(times: list[float]) -> list[float]:
    if times != sorted(set(times)):
        raise ValueError("List each time once, in rising order")
    return times


Times = Annotated[
    list[Annotated[float, Field(gt=-1e12, lt=1e12)]],
    Field(min_length=1, max_length=10_000),
    AfterValidator(_increasing),
]


class Stacked(Request):
    """Each parameter is a column, named by its values of `by`, joined with a dot."""

    by: list[str] = Field(min_length=1, max_length=4, description="What tells parameters apart.")
    value: str = Field(description="The column that holds each parameter's value.")


class LinkedTable(Request):
    """With neither `visit` nor `occurs`, a subject has at most one row, or one a parameter."""

    dataset: str
    subject: str | None = Field(None, description="Its id column, if not named as the study's.")
    visit: str | None = Field(None, description="It has a row for each visit.")
    visits: Times | None = Field(None, description="A schedule, to which times are mapped.")
    occurs: str | None = Field(None, description="It has any number of rows, at these times.")
    stacked: Stacked | None = None
    where: ExpressionText | None = Field(None, description="Selects the rows to use.")
    others: Others = Field("all", description="Its columns and parameters that come back.")

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if self.occurs is not None and (self.visit is not None or self.stacked):
            raise ValueError("A table with `occurs` takes neither `visit` nor `stacked`")
        if self.visits is not None and self.visit is None:
            raise ValueError("`visits` is a schedule for a `visit`. Name one")
        return self
