"""Turns columns of text cells into numbers, dates, booleans or levels."""

import re
import unicodedata

import polars as pl

from cohortsmith.errors import listing
from cohortsmith.tables.dates import has_short_years, parse_dates
from cohortsmith.tables.numbers import NumberReading, choose_decimal, read_numbers
from cohortsmith.tables.options import ReadOptions, Table

_MISSING = ["", ".", "na", "n/a", "#n/a", "<na>", "null", "nan", "\\n"]
# Among words these can be levels, such as a severity or a grade.
_MISSING_AMONG_NUMBERS = ["none", "-", "--", "\u2013", "\u2014", "?", "n.a.", "nat", "missing"]
_FEW_VALUES = 12


def type_columns(table: Table, options: ReadOptions) -> None:
    _drop_units_row(table, options)
    cells = [_without(column, _MISSING, options.missing) for column in table.frame]
    readings = [read_numbers(_without(column, _MISSING_AMONG_NUMBERS, [])) for column in cells]
    decimal = options.decimal or choose_decimal(readings, str(table.source.delimiter))
    table.source.decimal = decimal
    if options.decimal is None and decimal == table.source.delimiter:
        table.warn(
            "guessed_decimal",
            "Commas within cells were read as decimal marks. If they part lists or thousands, "
            "upload again with decimal=.",
        )
    declared = read_numbers(pl.Series(options.missing, dtype=pl.String)).by_mark[decimal]
    codes = declared.cast(pl.Float64).to_list()
    columns = zip(cells, readings, strict=True)
    table.frame = pl.DataFrame([_typed(*pair, decimal, codes, table, options) for pair in columns])


def _drop_units_row(table: Table, options: ReadOptions) -> None:
    """A row under the header with words, and no number, above the columns of numbers."""
    tops = []
    for column in table.frame.head(20):
        cells = _without(column, _MISSING + _MISSING_AMONG_NUMBERS, options.missing)
        numeric = cells.str.contains(r"^[+-]?[0-9.,]+$")
        if cells[1:].count() >= 3 and numeric[1:].all() and cells[0] is not None:
            tops.append(cells[0])
    if len(set(tops)) >= 2 and not any(re.match(r"[<>=+-]*\s*[0-9.,]+$", top) for top in tops):
        table.frame = table.frame[1:]
        table.warn(
            "skipped_lines",
            f"The row under the header looks like units ({listing(tops, 3)}) and was left out.",
        )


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
        return dates
    elif _mostly_numbers(reading, decimal):
        table.mark_unusable(
            name,
            "stray_cells",
            f"Column {name!r} holds numbers, but {_strays(reading.cells, numbers)}. Correct them, "
            "or upload again with `missing` set to each.",
        )
    lowered = cells.str.to_lowercase()
    if cells.count() and lowered.drop_nulls().is_in(["true", "false"]).all():
        return lowered == "true"
    return _one_spelling(cells, table)


def _mostly_numbers(reading: NumberReading, decimal: str) -> bool:
    filled = reading.cells.count()
    return reading.by_mark[decimal].count() >= 0.9 * filled > 0 or any(
        2 * numbers.count() >= filled and numbers.n_unique() > _FEW_VALUES
        for numbers in reading.by_mark.values()
    )


def _strays(cells: pl.Series, parsed: pl.Series) -> str:
    rows = (cells.is_not_null() & parsed.is_null()).arg_true()
    shown = ", ".join(f"{cells[row][:30]!r} in row {row + 1}" for row in rows.head(5))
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
