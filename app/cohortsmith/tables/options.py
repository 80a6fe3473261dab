"""What a user may say about a file, and what reading it gives."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

import polars as pl
from pydantic import BaseModel, Field

from cohortsmith.errors import InvalidError, Notice
from cohortsmith.spec.base import Request

MOST_COLUMNS = 5000
MOST_CELLS = 400_000_000


class ReadOptions(Request):
    """Each overrides what would be detected."""

    sheet: str | None = Field(None, description="For workbooks.")
    encoding: str | None = Field(None, max_length=40, examples=["windows-1252"])
    delimiter: str | None = Field(None, pattern=r'^([^"\r\n\x00]|tab|\\t)$')
    decimal: Literal[".", ","] | None = None
    header: Annotated[int, Field(ge=1, le=10_000)] | Literal["none"] | None = None
    dates: Literal["dmy", "mdy"] | None = Field(None, description="The order in 03/04/2020.")
    missing: list[str] = Field([], max_length=100, description="More cells that mean missing.")


class Source(BaseModel):
    """How the file was read."""

    format: Literal["csv", "parquet"]
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | Literal["none"] | None = None


@dataclass
class Table:
    """By column name: `orders` has ordinal levels, and `problems` why a column cannot be used.

    `categories` are the text columns that the file stored as categories.
    """

    frame: pl.DataFrame
    source: Source
    warnings: list[Notice] = field(default_factory=list)
    orders: dict[str, list[str]] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    categories: set[str] = field(default_factory=set)

    def warn(self, code: str, detail: str) -> None:
        self.warnings.append(Notice(code=code, detail=detail))

    def mark_unusable(self, column: str, code: str, reason: str) -> None:
        """The upload warns of it, and a study that names the column is refused with it."""
        self.problems[column] = reason
        self.warn(code, reason)


def unreadable(message: str, option: str | None = None) -> InvalidError:
    """`option` is the query parameter that would settle it."""
    return InvalidError.at("unreadable_file", ["query", option] if option else ["file"], message)


def check_size(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise unreadable(
            f"The file has {columns:,} columns; the limit is {MOST_COLUMNS:,}. Drop some."
        )
    if rows * columns > MOST_CELLS:
        raise unreadable(
            f"The file has more than {MOST_CELLS:,} cells, the limit. Drop some columns."
        )


def unique_names(header: list[str]) -> tuple[list[str], list[Notice]]:
    """Names for columns whose header is blank, repeated, or what Polars reads as a pattern."""
    names: dict[str, None] = {}
    taken, warnings = set(header), []
    for position, original in enumerate(header, 1):
        stem, cause = original, f"repeats the header {original!r}"
        if not original:
            stem, cause = f"column_{position}", "has no header"
        elif original == "*" or (original.startswith("^") and original.endswith("$")):
            stem, cause = f"_{original}", f"has the reserved header {original!r}"
        name, copy = stem, 1
        while name in names or (name != original and name in taken):
            copy += 1
            name = f"{stem}_{copy}"
        if name != original:
            detail = f"Column {position} {cause}, so it is named {name!r}."
            warnings.append(Notice(code="renamed_column", detail=detail))
        names[name] = None
    return list(names), warnings
