"""Decides how a column with no causal role comes back."""

import polars as pl

from cohortsmith.errors import Notice, RefusalError
from cohortsmith.model.field import CohortField
from cohortsmith.model.study.fields import ColumnOptions, resolve_field
from cohortsmith.model.study.panel import Panel
from cohortsmith.rules.columns import FEWEST_SHARING
from cohortsmith.tables.columns import Column
from cohortsmith.tables.names import is_named_as_id

POOLED = "Other"
_TICKS = (["1"], ["1.0"], ["true"])
_LONGEST_RARE, _LONGEST_FLAG = 30, 3  # characters: a longer value that few share is a remark


def resolve_other(
    column: Column, panel: Panel, options: ColumnOptions, warnings: list[Notice]
) -> tuple[CohortField, pl.Series]:
    """With its rows, in which any rare levels are pooled."""
    name, series = column.name, panel.frame[column.name]
    rows = pl.DataFrame({"subject": panel.keys, "value": series})
    varies = rows.n_unique() > panel.count
    sharing = (
        rows.drop_nulls().unique().group_by("value").len().sort("len", "value", descending=True)
    )
    kind = options.type or column.type

    def blank(cause: str) -> tuple[CohortField, pl.Series]:
        warnings.append(Notice(code="column_blank", detail=f"{name!r} comes back blank: {cause}."))
        field = CohortField(name=name, role="constant", type="text", dtype=column.dtype)
        return field.model_copy(update={"levels": [], "codes": []}), series.clear(len(series))

    is_text, is_shared = series.dtype == pl.String and kind != "date", _is_shared(sharing)
    is_flag = (
        is_text and len(sharing) <= 2 and (sharing["value"].str.len_chars() <= _LONGEST_FLAG).all()
    )
    if options.type == "text":
        return blank("it is free text")
    if column.problem and "levels; the limit" not in column.problem and not options.type:
        return blank(column.problem[0].lower() + column.problem[1:].removesuffix("."))
    if options.type == "identifier" or (not options.type and _is_identifier(column, sharing)):
        field = CohortField(name=name, role="identifier", type="identifier", dtype=column.dtype)
        return field.model_copy(update={"varies": varies}), series
    if is_text and len(sharing) and not (is_shared or is_flag or options.type):
        return blank("it is free text, or few subjects share its values")
    is_sparse = 0 < rows.drop_nulls()["subject"].n_unique() < FEWEST_SHARING
    if is_sparse and not is_text and sharing["value"].cast(pl.String).to_list() not in _TICKS:
        return blank(f"fewer than {FEWEST_SHARING} subjects have a value")
    if is_text and is_shared and not column.ordered and not options.order:
        series = _pooled(series, sharing, options.most_levels, warnings)
        if column.type in ("identifier", "text"):
            column = column.model_copy(update={"type": "categorical", "problem": None})
    own = series if varies else series.filter(panel.is_first)
    try:
        field = resolve_field(column, own, "other", options, warnings)
    except RefusalError as refusal:
        if options.type or options.order or options.reference is not None:
            raise
        return blank(str(refusal).split(". ")[0].removesuffix("."))
    return field.model_copy(update={"varies": varies}), series


def _is_shared(sharing: pl.DataFrame) -> bool:
    counts = sharing["len"]
    return bool(2 * counts.filter(counts >= FEWEST_SHARING).sum() >= counts.sum())


def _is_identifier(column: Column, sharing: pl.DataFrame) -> bool:
    if len(sharing) < 2 or _is_shared(sharing) or column.type == "date":
        return False
    is_whole = column.type != "continuous" and len(sharing) > 12
    return column.type == "identifier" or (is_whole and is_named_as_id(column.name))


def _pooled(
    series: pl.Series, sharing: pl.DataFrame, most: int, warnings: list[Notice]
) -> pl.Series:
    rare = pl.col("len") < FEWEST_SHARING
    if len(sharing) > most:
        rare |= pl.int_range(pl.len()) >= most - 1
    else:
        rare &= pl.col("value").str.len_chars() > _LONGEST_RARE
    if not len(levels := sharing.filter(rare)["value"]):
        return series
    pooled = series.is_in(levels.implode()).fill_null(False)
    detail = (
        f"In {series.name!r}, {len(levels):,} rare level(s) in {pooled.sum():,} row(s) are "
        f"pooled as {POOLED!r}."
    )
    warnings.append(Notice(code="levels_pooled", detail=detail))
    return series.set(pooled, POOLED)
