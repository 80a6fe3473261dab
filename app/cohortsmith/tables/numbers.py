"""Reads numbers written with either decimal mark, and settles which one each column uses."""

from dataclasses import dataclass

import polars as pl

from cohortsmith.errors import listing
from cohortsmith.tables.names import is_named_as_id
from cohortsmith.tables.options import ReadOptions, Table, unreadable

# Stands for the point in a number that the file stored as one, which no `decimal` can change.
STORED_POINT = "\u2396"
_MOST_LABELS = 8
_STRAY_SHARE = 0.1
_UNIT = r"[$€£¥%]|[\p{L}°][\p{L}°/]*$"
_NEGATIVE = r"^\(([0-9.,]+)\)$|^([0-9.,]+)-$"
_NEEDS_NO_MARK = rf"^-?(0|[1-9][0-9]{{0,14}})({STORED_POINT}[0-9]+)?$"
# A typeset minus, and full-width digits and punctuation.
_PLAIN_CHARACTERS = {"\u2212": "-"} | {chr(ord(c) + 0xFEE0): c for c in "0123456789.,+-"}


@dataclass(frozen=True)
class NumberReading:
    """A column read both ways. A cell that is no number that way is null."""

    cells: pl.Series
    by_mark: dict[str, pl.Series]
    unit: str | None

    def evidence(self, mark: str) -> int:
        """How many more cells are numbers with this mark than with the other, if most are."""
        own, other = self.by_mark[mark].count(), self.by_mark[_other(mark)].count()
        return max(0, own - other) if 2 * own >= self.cells.count() else 0

    def needs(self, mark: str) -> bool:
        """Whether every cell is a number with this mark, and more than a stray one with it only."""
        filled = self.cells.count()
        return self.by_mark[mark].count() == filled and self.evidence(mark) > _STRAY_SHARE * filled

    @property
    def ambiguous_cell(self) -> str | None:
        """A cell such as 1,234, in a column of numbers."""
        dotted, commaed = self.by_mark["."], self.by_mark[","]
        if 2 * min(dotted.count(), commaed.count()) < self.cells.count():
            return None
        rows = (dotted != commaed).arg_true()
        return str(self.cells[rows[0]]) if len(rows) else None


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def read_numbers(cells: pl.Series) -> NumberReading:
    if cells.str.contains(_NEEDS_NO_MARK).all():
        numbers = _cast(cells.str.replace(STORED_POINT, ".", literal=True))
        return NumberReading(cells, dict.fromkeys(".,", numbers), None)
    text, unit = cells.str.replace_many(_PLAIN_CHARACTERS), None
    # Among few values, "5 mg" and "2-" are more likely the labels of arms and grades.
    if text.n_unique() > _MOST_LABELS:
        units = text.drop_nulls().str.extract(f"({_UNIT})").unique()
        if len(units) == 1 and (unit := units[0]):
            text = text.str.replace(unit, "", literal=True).str.strip_chars()
        text = text.str.replace(_NEGATIVE, "-${1}${2}")
    # Leading zeros mark a code, and so do more digits than a float holds.
    if text.str.contains(r"^(0[0-9]+|[0-9]{16,})$").any():
        text = text.clear(len(text))
    return NumberReading(cells, {mark: _parse(text, mark) for mark in ".,"}, unit)


def read_each(cells: pl.Series, mark: str = ".") -> pl.Series:
    """Each cell by itself: with this decimal mark if that reads it, or else with the other."""
    text = cells.str.strip_chars().str.replace_many(_PLAIN_CHARACTERS)
    first, second = (_parse(text, each).cast(pl.Float64) for each in (mark, _other(mark)))
    return first.fill_null(second)


def without_units(cells: pl.Series) -> pl.Series:
    """Each cell by itself, with an accountant's (2.5) as -2.5."""
    return cells.str.replace(_UNIT, "").str.strip_chars().str.replace(_NEGATIVE, "-${1}${2}")


def _parse(text: pl.Series, mark: str) -> pl.Series:
    point = f"[{mark}{STORED_POINT}]"
    gap = "[" + _other(mark) + " \xa0\u202f'\u2019]"
    whole = rf"([1-9][0-9]{{0,2}}({gap}[0-9]{{2,3}})*{gap}[0-9]{{3}}|[0-9]+)"
    pattern = rf"^[+-]?({whole}({point}[0-9]*)?|{point}[0-9]+)([eE][+-]?[0-9]+)?$"
    plain = text.set(~text.str.contains(pattern).fill_null(False), None)
    return _cast(plain.str.replace_all(gap, "").str.replace(point, "."))


def _cast(plain: pl.Series) -> pl.Series:
    if (integers := plain.cast(pl.Int64, strict=False)).count() == plain.count():
        return integers
    floats = plain.cast(pl.Float64, strict=False)
    return floats.set(floats.is_infinite().fill_null(False), None)


def choose_decimal(readings: list[NumberReading], table: Table) -> str:
    """The file's usual mark. A stray cell must never decide how another column is read."""
    delimiter = table.source.delimiter
    votes = {mark: [reading.evidence(mark) for reading in readings] for mark in ".,"}
    clear = {
        mark
        for mark in ".,"
        for reading, count in zip(readings, votes[mark], strict=True)
        if count > _STRAY_SHARE * reading.cells.count()
    }
    commas = sum(votes[","]) > sum(votes["."]) and ("," in clear or delimiter != ",")
    mark = "," if commas else "."
    if clear == {mark} and mark != delimiter:
        return mark
    if mark == delimiter:
        table.warn(
            "guessed_decimal",
            "Commas within cells were read as decimal marks. If they part lists or thousands, "
            "upload again with decimal=.",
        )
    unsettled = (r for r in readings if not r.evidence(mark) and not r.needs(_other(mark)))
    doubts = {r.cells.name: cell for r in unsettled if (cell := r.ambiguous_cell)}
    for name, cell in doubts.items():
        # Where commas do not part the cells, a dot may as well part thousands.
        if "," in cell or commas or delimiter not in (",", None):
            raise unreadable(
                f"In column {name!r}, {cell!r} may hold a decimal mark or a thousands separator. "
                "Upload again with decimal=. or decimal=, to say which is the mark.",
                "decimal",
            )
    if doubts:
        table.warn(
            "guessed_decimal",
            f"In column {listing(doubts)}, dots were read as decimal marks. If they part "
            "thousands, upload again with decimal=,",
        )
    return mark


def own_decimal(reading: NumberReading, usual: str, table: Table, options: ReadOptions) -> str:
    """It may be the other: REDCap keeps commas as they were typed, and calculates with points."""
    name, mark = reading.cells.name, _other(usual)
    # Few values leave room for doubt: beside 1 and 2, the cell 1,2 is a list.
    listed = mark == "," and 2 * reading.evidence(mark) <= reading.cells.count()
    declined = (options.decimal or listed) and reading.cells.n_unique() <= _MOST_LABELS
    if declined or not reading.needs(mark) or is_named_as_id(name):
        return usual
    table.warn(
        "mixed_decimals",
        f"Column {name!r} was read with the decimal mark {mark!r}, though the file's is {usual!r}.",
    )
    return mark
