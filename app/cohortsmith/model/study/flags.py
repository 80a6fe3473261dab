"""Outcomes that are `Y` or blank, in which a blank means no and is not a missing value."""

import polars as pl

from cohortsmith.errors import Notice
from cohortsmith.spec.base import Level
from cohortsmith.spec.study import Study
from cohortsmith.tables.columns import Column

_NOES = ("n", "no", "false", "0")


def with_flags_filled(
    frame: pl.DataFrame, study: Study, known: dict[str, Column]
) -> tuple[pl.DataFrame, dict[str, Level]]:
    """Judged on the whole dataset: a column that is `N` anywhere has blanks that are missing."""
    flags = {
        name: level
        for name in study.outcomes
        if name in frame and not known[name].problem
        if (level := _blank_level(frame[name])) is not None
    }
    return frame.with_columns(frame[name].fill_null(level) for name, level in flags.items()), flags


def flag_warning(name: str) -> Notice:
    detail = (
        f"The outcome {name!r} is one value or blank, so a blank is taken to mean no. If some "
        "blanks are missing values, fill in the others."
    )
    return Notice(code="blank_as_no", detail=detail)


def _blank_level(series: pl.Series) -> Level | None:
    held = series.drop_nulls().unique()
    if len(held) != 1 or not series.has_nulls():
        return None
    if series.dtype == pl.String:
        return None if held[0].casefold() in _NOES else ""
    if series.dtype == pl.Boolean:
        return False if held[0] else None
    return 0 if series.dtype.is_numeric() and held[0] == 1 else None
