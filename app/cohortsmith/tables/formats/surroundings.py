"""Tells rows of data from the blank rows, units, notes and totals that people put around them."""

import re
from collections.abc import Iterator

import polars as pl

from cohortsmith.errors import listing
from cohortsmith.tables.formats.header import Record
from cohortsmith.tables.missing import without_missing
from cohortsmith.tables.numbers import STORED_POINT
from cohortsmith.tables.options import ReadOptions, Table

INVISIBLE = "\ufeff\u200b\x1a"
_RULE = "-\u2013\u2014\u2500=_*+: \t"
_MOST_NOTES = 8
_MOST_LEVELS = 1000
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median):?", re.IGNORECASE)
_FURTHER_SUMMARY = re.compile(r"(n|count|min|max|sd|se|sem|std|std?\.? ?dev)\.?:?", re.IGNORECASE)
_NUMBER = rf"^[+-]?[0-9.,{STORED_POINT}]+$"


def data_records(
    records: Iterator[Record], top: Record, noun: str, table: Table, held: list[Record]
) -> Iterator[Record]:
    """Leaves out blank rows, rows of dashes, repeated headers, and notes or totals at the foot.

    Those last depend on the rows around them, and are left in `held`.
    """
    header = [] if table.source.header == "none" else top[1]
    width, left = len(top[1]), next(k for k, cell in enumerate(top[1]) if cell.strip())
    repeats, rules, after_gap, levels = [], [], False, set[str]()
    for line, cells in records:
        content = "".join(cells).strip(f" \t\xa0{INVISIBLE}")
        if not content:
            after_gap = True
            continue
        if width > 1 and not content.strip(_RULE):
            rules.append(line)
            continue
        if cells == header and width > 1:
            repeats.append(line)
            continue
        label = cells[left].strip() if left < len(cells) else content
        alone = width > 1 and content in (label, cells[0].strip()) and _has_words(content)
        is_phrase = " " in label and label not in levels
        is_note = alone and (after_gap or len(cells) < width or is_phrase)
        is_summary = label not in levels and (
            _SUMMARY.fullmatch(label) or ((held or after_gap) and _FURTHER_SUMMARY.fullmatch(label))
        )
        if is_summary or (is_phrase and len(levels) < _MOST_LEVELS):
            levels.add(label)  # one that comes again is a level
        if (is_note or is_summary) and len(held) < _MOST_NOTES:
            held.append((line, cells))
            continue
        yield from held
        yield line, cells
        held.clear()
        after_gap = False
    if repeats:
        what = f"{noun.title()} {listing(repeats)}"
        table.warn("skipped_lines", f"{what} repeats the header and was left out.")
    if rules:
        what = f"{noun.title()} {listing(rules)}"
        table.warn("skipped_lines", f"{what} holds only dashes and was left out.")
    if held:
        what = f"{noun.title()} {listing(line for line, _ in held)}"
        table.warn("skipped_lines", f"{what} looks like a note or a total and was left out.")


def names_a_summary(cells: pl.Series) -> pl.Series:
    """Whether each is a word such as Total or SD."""
    pattern = f"(?i)^({_SUMMARY.pattern}|{_FURTHER_SUMMARY.pattern})$"
    return cells.str.contains(pattern).fill_null(False)


def _has_words(cell: str) -> bool:
    return cell == "```" or any(character.isalpha() for character in cell)


def drop_units_row(table: Table, options: ReadOptions) -> None:
    """A row under the header with words, and no number, above the columns of numbers."""
    if table.frame.height < 4:
        return
    tops, others = [], 0
    for column in table.frame.head(20):
        cells = without_missing(column, options.missing)
        below = cells[1:].drop_nulls()
        if len(below) >= 3 and cells[0] is not None and below.str.contains(_NUMBER).all():
            if re.match(_NUMBER, cells[0].lstrip("<>= ")):
                return
            tops.append(cells[0])
        elif cells[0] is not None:
            others += 1
    # One word may be a stray cell, unless it is all that a wide row holds.
    if len(set(tops)) >= 2 or (tops and not others and table.frame.width > 2):
        table.frame = table.frame[1:]
        table.warn(
            "skipped_lines",
            f"The row under the header looks like units ({listing(tops, 3)}) and was left out.",
        )
