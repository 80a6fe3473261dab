"""Finds the header among the first rows of a text table or a sheet."""

import re
from collections import Counter

from cohortsmith.tables.formats.dialect import DECLARATION
from cohortsmith.tables.numbers import STORED_POINT
from cohortsmith.tables.options import unreadable

# Or a date.
_NUMBER = re.compile(
    rf"[+-]?[.,]?\d[\d.,'\u2019\s{STORED_POINT}]*([eE][+-]?\d+)?|\d{{1,4}}[-/]\w{{1,3}}[-/]\d+"
)
_MOST_BANNERS = 10

# A row's cells, with the number of the line or row on which it starts.
Record = tuple[int, list[str]]


def find_header(records: list[Record]) -> tuple[int, bool]:
    """The line on which the table starts, below any title, and whether it is a header."""
    filled = [(line, [cell.strip() for cell in cells]) for line, cells in records]
    filled = [(line, cells) for line, cells in filled if any(cells)]
    if not filled:
        raise unreadable("The file holds only blank lines. Upload a table.")
    rows = [cells for _, cells in filled]
    width = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
    fullest = max(map(_count, rows))
    for position, cells in enumerate(rows):
        count = _count(cells)
        remark = cells[0].startswith("# ") and len(cells) != width
        title = count == 1 < fullest and (fullest > 2 or len(cells) == 1)
        if not (remark or title or count < fullest / 2 or DECLARATION.fullmatch(",".join(cells))):
            position += _banners(rows[position:])
            numeric = _numeric_tops(rows[position:])
            return filled[position][0], not (numeric and all(numeric))
    return filled[0][0], True


def _count(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _banners(rows: list[list[str]]) -> int:
    """How many rows, such as `Site:, Leeds` or names of groups of columns, top a fuller header."""
    for position, cells in enumerate(rows[1:_MOST_BANNERS], 1):
        if _count(cells) > max(map(_count, rows[:position])):
            below = {pair for row in rows[position + 1 :] for pair in enumerate(row)}
            names = [pair for pair in enumerate(cells) if pair[1]]
            wordy = not any(_NUMBER.match(name) for _, name in names) and below.isdisjoint(names)
            if wordy and _numeric_tops(rows[position:]):
                return position
        # A number under a name is data, so the header has been passed.
        if any(map(_NUMBER.fullmatch, cells)) and _count(cells) > 2:
            break
    return 0


def _numeric_tops(rows: list[list[str]]) -> list[bool]:
    """For each column of numbers, whether the first row has one too. A header has words there."""
    evidence = []
    for position, cell in enumerate(rows[0]):
        if cell in ("", "NA", "N/A", "NULL", "."):
            continue
        below = [row[position] for row in rows[1:] if position < len(row) and row[position]]
        if sum(bool(_NUMBER.fullmatch(value)) for value in below) > len(below) / 2:
            evidence.append(bool(_NUMBER.fullmatch(cell)))
    return evidence
