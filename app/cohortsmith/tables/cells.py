"""Turns columns of text cells into numbers, dates, booleans or levels."""

import re
import unicodedata

import polars as pl

from cohortsmith.errors import listing
from cohortsmith.tables.date_forms import is_partial_iso
from cohortsmith.tables.dates import has_short_years, may_be_swapped, parse_dates
from cohortsmith.tables.missing import (
    among_levels,
    has_possible_level,
    lowest_grade,
    missing_words,
    warn_of_level,
    warn_of_missing,
    without_blanks,
    without_missing,
)
from cohortsmith.tables.numbers import (
    STORED_POINT,
    NumberReading,
    choose_decimal,
    own_decimal,
    read_numbers,
)
from cohortsmith.tables.oddities import strays, warn_of_stray_dates
from cohortsmith.tables.options import ReadOptions, Table

_FEW_VALUES = 12


def type_columns(table: Table, options: ReadOptions) -> None:
    """Columns that have a type already, or the file's own levels, are left as they are."""
    names = [c.name for c in table.frame if c.dtype == pl.String and c.name not in table.orders]
    cells = [without_blanks(table.frame[name], table, options) for name in names]
    readings = [read_numbers(without_missing(column)) for column in cells]
    readings = [_unless_codes(r) if r.cells.name in table.declared_text else r for r in readings]
    decimal = options.decimal or choose_decimal(readings, table)
    if table.source.delimiter or any(reading.evidence(decimal) for reading in readings):
        table.source.decimal = decimal
    marks = [own_decimal(reading, decimal, table, options) for reading in readings]
    columns = list(zip(cells, readings, marks, strict=True))
    usual = {
        word
        for column, reading, mark in columns
        if column.count() > reading.cells.count()
        and reading.by_mark[mark].count() == reading.cells.count()
        and reading.cells.drop_nulls().n_unique() > 1
        and not lowest_grade(column, reading.by_mark[mark])
        for word in missing_words(column)
    }
    codes = _as_numbers(options.missing, decimal)
    typed = [_typed(*column, codes, usual, table, options) for column in columns]
    table.frame = table.frame.with_columns(typed)
    if numeric := [c.name for c in typed if c.name in table.declared_text and c.dtype.is_numeric()]:
        table.warn(
            "numbers_in_text", f"Column {listing(numeric)} is stored as text, but read as numbers."
        )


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


def _typed(
    cells: pl.Series,
    reading: NumberReading,
    decimal: str,
    missing_codes: list[float],
    usual: set[str],
    table: Table,
    options: ReadOptions,
) -> pl.Series:
    """`usual` are the words that the file's columns of measurements use for a missing value."""
    name, numbers = cells.name, reading.by_mark[decimal]
    absent = numbers.cast(pl.Float64).is_in(missing_codes).fill_null(False)
    present = numbers.set(absent, None)
    if numbers.count() and numbers.count() == reading.cells.count():
        if grade := lowest_grade(cells, present):
            if grade in options.not_missing or grade not in usual:
                return _grades(cells, present, grade, table, options)
            warn_of_missing(name, grade, table)
        # One number beside a word such as "None" is more likely a pair of levels.
        distinct = numbers.drop_nulls().n_unique()
        paired = distinct == 1 and has_possible_level(cells, usual)
        # Among measurements, a word is missing whatever it is in other columns.
        coded = distinct <= min(_FEW_VALUES, numbers.count() // 2)
        if not (paired or (coded and cells.is_in(options.not_missing).any())):
            if reading.unit:
                table.warn(
                    "dropped_unit",
                    f"Column {name!r} was read as numbers, without {reading.unit!r}.",
                )
            return present
    elif is_partial_iso(reading.cells):
        return reading.cells
    elif (dates := parse_dates(reading.cells, options.dates)) is not None:
        _warn_of_dates(reading.cells, dates, table)
        return dates
    elif _mostly_numbers(reading, decimal):
        table.mark_unusable(
            name,
            "stray_cells",
            f"Column {name!r} holds numbers, but {strays(reading.cells, numbers)}. Correct them, "
            "or upload again with `missing` set to each.",
        )
    cells = _as_written(among_levels(cells, usual, table, options))
    lowered = cells.str.to_lowercase()
    if cells.count() and lowered.drop_nulls().is_in(["true", "false"]).all():
        return lowered == "true"
    return _one_spelling(cells, table)


def _grades(
    cells: pl.Series, numbers: pl.Series, lowest: str, table: Table, options: ReadOptions
) -> pl.Series:
    if lowest not in options.not_missing:
        warn_of_level(cells.name, lowest, table)
    table.orders[cells.name] = [lowest, *numbers.drop_nulls().unique().sort().cast(pl.String)]
    return numbers.cast(pl.String).set(
        (cells.str.to_lowercase() == "none").fill_null(False), lowest
    )


def _warn_of_dates(cells: pl.Series, dates: pl.Series, table: Table) -> None:
    name = cells.name
    warn_of_stray_dates(cells, dates, table)
    if has_short_years(cells):
        table.warn(
            "guessed_century",
            f"Column {name!r} has two-digit years. Each is read as the latest that is not in "
            "the future; write four digits if that is wrong.",
        )
    if may_be_swapped(cells):
        table.warn(
            "mixed_dates",
            f"Column {name!r} mixes typed dates with converted ones, none later than the 12th "
            "of its month. A spreadsheet may have swapped their days and months; check them.",
        )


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
