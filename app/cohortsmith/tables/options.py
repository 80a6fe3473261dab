"""What a user may say about a file, and what reading it gives."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

import polars as pl
from pydantic import BaseModel, Field

from cohortsmith.errors import InvalidError, Notice, UnsupportedMediaError, listing
from cohortsmith.spec.base import Request
from cohortsmith.tables.attributes import Code

Format = Literal[
    "csv", "xlsx", "xls", "parquet", "arrow", "json", "ndjson", "xpt", "sas7bdat", "dta", "sav"
]
Compression = Literal["gzip", "zip"]
# Of a date: 20210930; 44469; and 2021-09-30, which may stop at the year or go on to the second.
Form = Literal["yyyymmdd", "excel", "iso"]


class ReadOptions(Request):
    """Each overrides what would be detected."""

    sheet: str | None = Field(
        None, max_length=255, description="A workbook's sheet, or a SAS transport file's dataset."
    )
    encoding: str | None = Field(None, max_length=40, examples=["windows-1252"])
    delimiter: str | None = Field(None, pattern=r'^([^"\r\n\x00]|tab|\\t)$')
    decimal: Literal[".", ","] | None = None
    header: Annotated[int, Field(ge=1, le=10_000)] | Literal["none"] | None = None
    dates: Literal["dmy", "mdy"] | None = Field(None, description="The order in 03/04/2020.")
    missing: list[str] = Field([], max_length=100, description="More cells that mean missing.")
    not_missing: list[str] = Field(
        [], max_length=100, description="Cells such as NA that are levels, not missing values."
    )
    value_labels: bool | None = Field(
        None, description="`false` keeps the codes of a Stata or SPSS file in place of its labels."
    )


class Source(BaseModel):
    """How the file was read."""

    format: Format
    compression: Compression | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | Literal["none"] | None = None


@dataclass
class Table:
    """The rest is by column name.

    `orders` has levels in the file's own order, which ranks them unless the column is `nominal`.
    `problems` says why a column cannot be used. `categories` are the text columns that the file
    stored as categories, and `declared_text` those that it calls text though it has numeric types.
    `labels` describe columns, `value_labels` the codes that occur and `unused_value_labels` the
    others. Where labels have replaced the codes, `codes` has that of each level. `date_forms` are
    of the dates that stay numbers or text.

    `written` has the cells as `written.py` describes them, with the rows that `frame` leaves out as
    units, notes or totals. `first_column` and `rows_have_keys` are explained there too.
    """

    frame: pl.DataFrame
    source: Source
    warnings: list[Notice] = field(default_factory=list)
    orders: dict[str, list[str]] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    categories: set[str] = field(default_factory=set)
    declared_text: set[str] = field(default_factory=set)
    nominal: set[str] = field(default_factory=set)
    labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    unused_value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    codes: dict[str, dict[str, Code]] = field(default_factory=dict)
    date_formats: dict[str, str] = field(default_factory=dict)
    date_forms: dict[str, Form] = field(default_factory=dict)
    time_zones: dict[str, str] = field(default_factory=dict)
    written: dict[str, pl.Series] = field(default_factory=dict)
    first_column: str | None = None
    rows_have_keys: bool = False

    def warn(self, code: str, detail: str) -> None:
        self.warnings.append(Notice(code=code, detail=detail))

    def mark_unusable(self, column: str, code: str, reason: str) -> None:
        """The upload warns of it, and a study that names the column is refused with it."""
        self.problems[column] = reason
        self.warn(code, reason)


def unreadable(message: str, option: str | None = None) -> InvalidError:
    """`option` is the query parameter that would settle it."""
    return InvalidError.at("unreadable_file", ["query", option] if option else ["file"], message)


def damaged(kind: str) -> InvalidError:
    return InvalidError.at(
        "damaged_file",
        ["file"],
        f"The {kind} is damaged or cut short. Copy or export it again, and upload that.",
    )


def unsupported(kind: str, cure: str) -> UnsupportedMediaError:
    return UnsupportedMediaError("unsupported_format", f"The file is {kind}. {cure}")


def choose_sheet(wanted: str | None, names: list[str], noun: str) -> str:
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted in names:
        return wanted
    cause = f"has no {noun} {wanted!r}. It has" if wanted is not None else "has"
    raise unreadable(
        f"The file {cause} the {noun}s {listing(names, 50)}. Name one with `sheet`.", "sheet"
    )


def unique_names(header: list[str]) -> tuple[list[str], list[Notice]]:
    """Names for columns whose header is blank, repeated, or what Polars reads as a pattern."""
    names: dict[str, None] = {}
    taken, warnings = set(header), []
    copies: dict[str, int] = {}
    for position, original in enumerate(header, 1):
        stem, cause = original, f"repeats the header {original!r}"
        if not original:
            stem, cause = f"column_{position}", "has no header"
        elif original == "*" or (original.startswith("^") and original.endswith("$")):
            stem, cause = f"_{original}", f"has the reserved header {original!r}"
        name = stem
        while name in names or (name != original and name in taken):
            copies[stem] = copies.get(stem, 1) + 1
            name = f"{stem}_{copies[stem]}"
        if name != original:
            detail = f"Column {position} {cause}, so it is named {name!r}."
            warnings.append(Notice(code="renamed_column", detail=detail))
        names[name] = None
    return list(names), warnings
