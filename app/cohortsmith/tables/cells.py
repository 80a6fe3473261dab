"""Turns columns of text cells into numbers, dates, booleans or levels."""

import re
import unicodedata

import polars as pl

from cohortsmith.errors import listing
from cohortsmith.tables.dates import has_short_years, may_be_swapped, parse_dates
from cohortsmith.tables.numbers import STORED_POINT, NumberReading, choose_decimal, read_numbers
from cohortsmith.tables.options import ReadOptions, Table

_MISSING = ["", ".", "na", "n/a", "#n/a", "<na>", "null", "nan", "\\n"]
# Among words these can be levels, such as a severity or a grade.
_MISSING_AMONG_NUMBERS = ["none", "-", "--", "\u2013", "\u2014", "?", "n.a.", "nat", "missing"]
_FEW_VALUES = 12


def type_columns(table: Table, options: ReadOptions) -> None:
    """Columns that have a type already, or the file's own levels, are left as they are."""
    names = [c.name for c in table.frame if c.dtype == pl.String and c.name not in table.orders]
    cells = [_without(table.frame[name], _MISSING, options.missing) for name in names]
    readings = [read_numbers(_without(column, _MISSING_AMONG_NUMBERS, [])) for column in cells]
    readings = [_unless_codes(r) if r.cells.name in table.declared_text else r for r in readings]
    decimal = options.decimal or choose_decimal(readings, table)
    if table.source.delimiter or any(reading.evidence(decimal) for reading in readings):
        table.source.decimal = decimal
    codes = _as_numbers(options.missing, decimal)
    columns = zip(cells, readings, strict=True)
    typed = [_typed(*pair, decimal, codes, table, options) for pair in columns]
    table.frame = table.frame.with_columns(typed)
    if numeric := [c.name for c in typed if c.name in table.declared_text and c.dtype.is_numeric()]:
        table.warn(
            "numbers_in_text", f"Column {listing(numeric)} is stored as text, but read as numbers."
        )


def without_missing(cells: pl.Series, declared: list[str]) -> pl.Series:
    """Null wherever a cell would be missing in a column of numbers."""
    return _without(cells, _MISSING + _MISSING_AMONG_NUMBERS, declared)


def _unless_codes(reading: NumberReading) -> NumberReading:
    """Digits that the file calls text are codes, unless they vary as measurements do."""
    cells = reading.cells
    if cells.n_unique() > _FEW_VALUES and not cells.name.lower().endswith("id"):
        return reading
    nothing = pl.Series(cells.name, dtype=pl.Int64).clear(len(cells))
    return NumberReading(cells, dict.fromkeys(".,", nothing), None)


def _as_numbers(declared: list[str], decimal: str) -> list[float]:
    """One at a time, and -99.9 is understood even where the file writes -99,9."""
    readings = (read_numbers(pl.Series([code])).by_mark for code in declared)
    numbers = (by_mark[decimal].fill_null(by_mark["."]).item() for by_mark in readings)
    return [float(number) for number in numbers if number is not None]


def _without(cells: pl.Series, folded: list[str], exact: list[str]) -> pl.Series:
    absent = cells.str.to_lowercase().is_in(folded) | cells.is_in(exact)
    return cells.set(absent.fill_null(False), None)


def _typed(
    cells: pl.Series,
    reading: NumberReading,
    decimal: str,
    missing_codes: list[float],
    table: Table,
    options: ReadOptions,
) -> pl.Series:
    name, filled = cells.name, reading.cells.count()
    numbers = reading.by_mark[decimal]
    found = numbers.count()
    if found and found == filled:
        # One number beside a word such as "None" is more likely a pair of levels.
        if found == cells.count() or numbers.drop_nulls().n_unique() > 1:
            if reading.unit:
                table.warn(
                    "dropped_unit",
                    f"Column {name!r} was read as numbers, without {reading.unit!r}.",
                )
            absent = numbers.cast(pl.Float64).is_in(missing_codes)
            return numbers.set(absent.fill_null(False), None)
    elif (dates := parse_dates(reading.cells, options.dates)) is not None:
        if strays := _strays(reading.cells, dates):
            table.warn(
                "stray_cells",
                f"Column {name!r} holds dates, but {strays}. They are read as missing.",
            )
        if has_short_years(reading.cells):
            table.warn(
                "guessed_century",
                f"Column {name!r} has two-digit years. Each is read as the latest that is not in "
                "the future; write four digits if that is wrong.",
            )
        if may_be_swapped(reading.cells):
            table.warn(
                "mixed_dates",
                f"Column {name!r} mixes typed dates with converted ones, none later than the 12th "
                "of its month. A spreadsheet may have swapped their days and months; check them.",
            )
        return dates
    elif _mostly_numbers(reading, decimal):
        table.mark_unusable(
            name,
            "stray_cells",
            f"Column {name!r} holds numbers, but {_strays(reading.cells, numbers)}. Correct them, "
            "or upload again with `missing` set to each.",
        )
    cells = _as_written(cells)
    lowered = cells.str.to_lowercase()
    if cells.count() and lowered.drop_nulls().is_in(["true", "false"]).all():
        return lowered == "true"
    return _one_spelling(cells, table)


def _mostly_numbers(reading: NumberReading, decimal: str) -> bool:
    filled = reading.cells.count()
    # Most of an assay's results may be one "<0.1", so its distinct values count too.
    return reading.by_mark[decimal].count() >= 0.9 * filled > 0 or any(
        numbers.n_unique() > _FEW_VALUES
        and (2 * numbers.count() >= filled or numbers.n_unique() >= 0.8 * reading.cells.n_unique())
        for numbers in reading.by_mark.values()
    )


def _as_written(cells: pl.Series) -> pl.Series:
    return cells.str.replace(STORED_POINT, ".", literal=True)


def _strays(cells: pl.Series, parsed: pl.Series) -> str:
    rows = (cells.is_not_null() & parsed.is_null()).arg_true()
    first = zip(rows.head(5), _as_written(cells.gather(rows.head(5))), strict=True)
    shown = ", ".join(f"{cell[:30]!r} in row {row + 1}" for row, cell in first)
    return f"{len(rows)} cell(s) are not: {shown}" if len(rows) else ""


def _spelt_plainly(level: str) -> str:
    plain = " ".join(unicodedata.normalize("NFKC", level).casefold().split()).removesuffix(".")
    # AA, Aa and aa are three genotypes.
    return level if re.fullmatch(r"([a-z])/?\1", plain) else plain


def _one_spelling(cells: pl.Series, table: Table) -> pl.Series:
    """Levels that differ only in case or spacing take their commonest spelling."""
    if cells.n_unique() > 1000:
        return cells
    counts = (
        cells.drop_nulls()
        .alias("level")
        .value_counts()
        .sort("count", "level", descending=[True, False])
    )
    usual: dict[str, str] = {}
    spelling = {level: usual.setdefault(_spelt_plainly(level), level) for level in counts["level"]}
    changed = {level: target for level, target in spelling.items() if level != target}
    if changed:
        table.warn(
            "merged_levels",
            f"In column {cells.name!r}, {listing(changed)} differ from another level only in case "
            "or spacing, and were merged with it. Parquet keeps levels exactly as they are.",
        )
    return cells.replace(changed) if changed else cells
