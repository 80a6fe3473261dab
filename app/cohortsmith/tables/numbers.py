"""Reads numbers written with either decimal mark, and settles which one a file uses."""

import re
from dataclasses import dataclass

import polars as pl

from cohortsmith.tables.options import unreadable

_MOST_LABELS = 8
_UNIT = r"[$€£¥%]|[\p{L}°][\p{L}°/]*$"
# A typeset minus, and full-width digits and punctuation.
_PLAIN_CHARACTERS = {"\u2212": "-"} | {chr(ord(c) + 0xFEE0): c for c in "0123456789.,+-"}


@dataclass(frozen=True)
class NumberReading:
    """A column read both ways. A cell that is no number that way is null."""

    cells: pl.Series
    by_mark: dict[str, pl.Series]
    unit: str | None

    @property
    def evident_mark(self) -> str | None:
        """The mark under which more cells are numbers, if most are."""
        dots, commas = self.by_mark["."].count(), self.by_mark[","].count()
        if dots == commas or 2 * max(dots, commas) < self.cells.count():
            return None
        return "." if dots > commas else ","

    @property
    def ambiguous_cell(self) -> str | None:
        """A cell such as 1,234, in a column that shows no other sign."""
        dotted, commaed = self.by_mark["."], self.by_mark[","]
        if self.evident_mark or 2 * dotted.count() < self.cells.count():
            return None
        rows = (dotted != commaed).arg_true()
        return str(self.cells[rows[0]]) if len(rows) else None

    def numbers(self, decimal: str, *, forced: bool = False) -> pl.Series:
        return self.by_mark[decimal if forced else self.evident_mark or decimal]


def read_numbers(cells: pl.Series) -> NumberReading:
    text, unit = cells.str.replace_many(_PLAIN_CHARACTERS), None
    # Among few values, "5 mg" and "2-" are more likely the labels of arms and grades.
    if text.n_unique() > _MOST_LABELS:
        units = text.drop_nulls().str.extract(f"({_UNIT})").unique()
        if len(units) == 1 and (unit := units[0]):
            text = text.str.replace(unit, "", literal=True).str.strip_chars()
        text = text.str.replace(r"^\(([0-9.,]+)\)$|^([0-9.,]+)-$", "-${1}${2}")
    # Leading zeros mark a code, and so do more digits than a float holds.
    if text.str.contains(r"^(0[0-9]+|[0-9]{16,})$").any():
        text = text.clear(len(text))
    return NumberReading(cells, {mark: _parse(text, mark) for mark in ".,"}, unit)


def _parse(text: pl.Series, mark: str) -> pl.Series:
    point = re.escape(mark)
    gap = "[" + ("," if mark == "." else ".") + " \xa0\u202f'\u2019]"
    whole = rf"([1-9][0-9]{{0,2}}({gap}[0-9]{{2,3}})*{gap}[0-9]{{3}}|[0-9]+)"
    pattern = rf"^[+-]?({whole}({point}[0-9]*)?|{point}[0-9]+)([eE][+-]?[0-9]+)?$"
    plain = text.set(~text.str.contains(pattern).fill_null(False), None)
    plain = plain.str.replace_all(gap, "").str.replace(",", ".", literal=True)
    if (integers := plain.cast(pl.Int64, strict=False)).count() == plain.count():
        return integers
    floats = plain.cast(pl.Float64, strict=False)
    return floats.set(floats.is_infinite().fill_null(False), None)


def choose_decimal(readings: list[NumberReading], delimiter: str) -> str:
    """The mark that the clear columns use. It decides the others."""
    evident = {reading.evident_mark for reading in readings} - {None}
    if len(evident) == 1:
        return str(evident.pop())
    for reading in readings:
        cell = reading.ambiguous_cell
        # Where semicolons part the cells, a dot may as well part thousands.
        if cell and ("," in cell or delimiter == ";" or evident):
            raise unreadable(
                f"In column {reading.cells.name!r}, {cell!r} may hold a decimal mark or a "
                "thousands "
                "separator. Upload again with decimal=. or decimal=, to say which is the mark.",
                "decimal",
            )
    return "."
