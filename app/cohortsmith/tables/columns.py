"""Describes the columns of a table."""

import re
from typing import Any

import polars as pl
from pydantic import BaseModel, Field

from cohortsmith.spec.base import ColumnType, Level
from cohortsmith.tables.attributes import DATES_AS_TEXT, Code
from cohortsmith.tables.date_forms import read_dates
from cohortsmith.tables.names import is_named_as_id
from cohortsmith.tables.options import Form, Table

MOST_LEVELS = 100
_LONG_CODE, LARGEST_EXACT = 10**7, 2**53
_DTYPES = {pl.Boolean: "bool", pl.String: "string", pl.Date: "date32"}


class Column(BaseModel):
    name: str
    label: str | None = Field(None, description="The file's own description of the column.")
    type: ColumnType
    dtype: str = Field(description="How values are stored, and so how samples hold them.")
    missing: int
    min: int | float | str | None = None
    max: int | float | str | None = None
    mean: float | None = None
    levels: list[Level] | None = None
    ordered: bool = Field(False, description="Whether the file gave `levels` their order.")
    value_labels: dict[str, str] | None = Field(
        None, description="The label that the file gives each code that occurs."
    )
    unused_value_labels: dict[str, str] | None = Field(
        None, description="The file's labels for codes that do not occur."
    )
    codes: dict[str, Code] | None = Field(
        None, description="The file's code for each level, where labels have replaced the codes."
    )
    date_format: str | None = Field(
        None, description="How the file displays a date or a time.", examples=["DATE9.", "%td"]
    )
    date_form: Form | None = Field(None, description="For dates that are held as numbers or text.")
    time_zone: str | None = Field(None, description="The file's own. Values are held in UTC.")
    problem: str | None = Field(None, description="Why the column cannot be used as it is.")


def describe_table(table: Table, most_levels: int) -> list[Column]:
    return [_describe(series, table, most_levels) for series in table.frame]


def sorted_levels(series: pl.Series) -> list[Level]:
    """Numbers in order, and text in dictionary order with its digits read as numbers."""
    values = exact_numbers(series).drop_nulls().unique().sort().to_list()
    if series.dtype == pl.String:
        return sorted(values, key=_natural_key)
    if series.dtype.is_temporal():
        return [value.isoformat() for value in values]
    return [_whole_as_integer(value) for value in values]


def exact_numbers(series: pl.Series) -> pl.Series:
    """Single precision widened as it prints, so that 0.1 stays 0.1."""
    return series.cast(pl.String).cast(pl.Float64) if series.dtype == pl.Float32 else series


def is_whole(series: pl.Series) -> bool:
    return series.dtype.is_integer() or bool((series == series.round()).all())


def could_be_levels(series: pl.Series, most_levels: int = MOST_LEVELS) -> bool:
    """Values that are mostly one person's own would be replayed as levels."""
    distinct = series.drop_nulls().n_unique()
    return distinct <= 2 or (
        distinct <= most_levels
        and (2 * distinct <= series.count() or distinct <= min(8, series.count() - 1))
    )


def is_too_long(series: pl.Series) -> bool:
    """Whether some whole number has more digits than a double holds."""
    return series.dtype.is_integer() and (series.cast(pl.Float64).abs() >= LARGEST_EXACT).any()


def are_long_codes(present: pl.Series, most_levels: int = MOST_LEVELS) -> bool:
    """Whether it holds long whole numbers that name things, such as SNOMED's."""
    if not present.dtype.is_integer() or is_named_as_id(present.name):
        return False
    numbers = present.cast(pl.Float64)
    long = is_too_long(present) or ((numbers >= _LONG_CODE).all() and (numbers % 1000 != 0).any())
    return bool(long) and could_be_levels(present, most_levels)


def _natural_key(text: str) -> list[tuple[int, str]]:
    parts = re.findall(r"([0-9]{1,15})|([^0-9]+)", text.casefold())
    return [(int(digits), "") if digits else (10**16, letters) for digits, letters in parts]


def _whole_as_integer(value: Any) -> Any:
    return (
        int(value)
        if isinstance(value, float) and value.is_integer() and abs(value) < LARGEST_EXACT
        else value
    )


def _describe(series: pl.Series, table: Table, most_levels: int) -> Column:
    name, present = series.name, exact_numbers(series).drop_nulls()
    kind = "text" if name in table.problems else _type_of(series, table, most_levels)
    was_text = series.dtype.is_temporal() and name in table.declared_text
    column = Column(
        name=name,
        label=table.labels.get(name),
        type=kind,
        dtype="category" if name in table.categories else _dtype_name(series.dtype),
        missing=series.null_count(),
        value_labels=table.value_labels.get(name),
        unused_value_labels=table.unused_value_labels.get(name),
        codes=table.codes.get(name),
        date_format=table.date_formats.get(name, DATES_AS_TEXT if was_text else None),
        date_form=table.date_forms.get(name) if kind == "date" else None,
        time_zone=table.time_zones.get(name),
        problem=table.problems.get(name),
    )
    if kind in ("identifier", "text") and series.dtype == pl.String:
        column.problem = column.problem or _too_many_levels(present, most_levels)
    elif kind in ("ordinal", "binary", "categorical") and name in table.orders:
        held, column.ordered = set(present.unique()), True
        column.levels = [level for level in table.orders[name] if level in held]
    elif kind in ("binary", "categorical", "constant"):
        column.levels = sorted_levels(series)
    elif kind == "date":
        if column.date_form:
            present = read_dates(present, column.date_form).dt.date()
        column.min, column.max = present.sort().gather([0, -1]).dt.to_string("iso:strict")
    elif kind in ("continuous", "integer"):
        column.min, column.max = _whole_as_integer(present.min()), _whole_as_integer(present.max())
        column.mean = float((present.cast(pl.Float64) / len(present)).sum())
    return column


def _too_many_levels(present: pl.Series, most_levels: int) -> str | None:
    """For a column that only the limit keeps from being categorical."""
    distinct = present.n_unique()
    if distinct <= most_levels or 2 * distinct > len(present) or is_named_as_id(present.name):
        return None
    return (
        f"Column {present.name!r} has {distinct:,} levels; the limit is {most_levels:,}. Group "
        "them, name it as `subject` if it is an id, or raise COHORTSMITH_MAX_LEVELS."
    )


def _dtype_name(dtype: pl.DataType) -> str:
    if isinstance(dtype, pl.Datetime):
        return "timestamp_utc" if dtype.time_zone else "timestamp"
    return next((name for kind, name in _DTYPES.items() if dtype == kind), str(dtype).lower())


def _type_of(series: pl.Series, table: Table, most_levels: int) -> ColumnType:
    present = series.drop_nulls()
    distinct = present.n_unique()
    if distinct == 0 or (distinct == 1 and not series.has_nulls()):
        return "constant"
    if series.dtype.is_temporal() or series.name in table.date_forms:
        return "date"
    if distinct == 2:
        return "binary"
    if are_long_codes(present, most_levels):
        return "categorical"
    if series.dtype.is_numeric() and distinct > 1:
        if not is_whole(present):
            return "continuous"
        return "identifier" if _is_numeric_id(present, distinct) else "integer"
    if series.dtype != pl.String:
        return "categorical"
    if distinct > 1 and present.str.len_chars().mean() > 80:  # type: ignore[operator]
        return "text"
    if could_be_levels(present, most_levels) and not (
        is_named_as_id(series.name) and 10 * distinct > len(present) > 0 and distinct > 12
    ):
        ranked = series.name in table.orders and series.name not in table.nominal
        return "ordinal" if ranked else "categorical"
    written = present.str.contains(r"\s|^[0-9.]+/[0-9.]+$").any()  # words, or such as 114/72
    return "text" if written and not is_named_as_id(series.name) else "identifier"


def _is_numeric_id(present: pl.Series, distinct: int) -> bool:
    if is_named_as_id(present.name):
        return distinct == len(present) or (distinct > 12 and 30 * distinct > len(present))
    # A row number: every value once, with hardly a gap.
    low, high = present.cast(pl.Float64).sort().gather([0, -1])
    return bool(distinct == len(present) >= 20 and high - low < 1.1 * distinct)
