"""Finds the delimiter and the header row of a text table, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from cohortsmith.tables.options import unreadable

_DELIMITERS = "\t;|,"
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)

csv.field_size_limit(2**24)


def split_lines(
    lines: Iterable[str], delimiter: str, *, whole: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Each record's cells, with the line on which it starts. `whole` means the whole file."""
    exhausted = False

    def watched() -> Iterator[str]:
        nonlocal exhausted
        yield from lines
        exhausted = True

    reader = csv.reader(watched(), delimiter=delimiter, skipinitialspace=delimiter != " ")
    start = 1
    try:
        for cells in reader:
            # Only an open quote makes the reader run out of lines within a record.
            if exhausted and whole:
                raise csv.Error
            yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise unreadable(f"A quote opened on line {start} is never closed. Close it.") from None


def find_delimiter(lines: list[str]) -> str:
    if declared := _DECLARATION.fullmatch(lines[0]):
        return declared.group(1)

    def regularity(delimiter: str) -> tuple[float, bool]:
        records = [cells for _, cells in split_lines(lines, delimiter) if any(cells)]
        widths = Counter(len(cells) for cells in records if len(cells) > 1)
        if not widths:
            return 0, False
        width, count = widths.most_common(1)[0]
        return count / len(records), width > 2

    # Ties go to the earlier one: commas also turn up inside numbers and names.
    best = max(_DELIMITERS, key=regularity)
    return best if regularity(best)[0] > 0.3 else ","


def find_header(records: list[tuple[int, list[str]]]) -> tuple[int, bool]:
    """The line on which the table starts, below any title, and whether it is a header."""
    filled = [(line, cells, sum(bool(cell.strip()) for cell in cells)) for line, cells in records]
    filled = [entry for entry in filled if entry[2]]
    if not filled:
        raise unreadable("The file holds only blank lines. Upload a table.")
    width = Counter(len(cells) for _, cells, _ in filled[len(filled) // 2 :]).most_common(1)[0][0]
    fullest = max(count for _, _, count in filled)
    for position, (line, cells, count) in enumerate(filled):
        remark = cells[0].startswith("# ") and len(cells) != width
        title = count == 1 < fullest and (fullest > 2 or len(cells) == 1)
        if not (remark or title or count < fullest / 2 or _DECLARATION.fullmatch(",".join(cells))):
            return line, not _looks_like_data(
                cells, [rest for _, rest, _ in filled[position + 1 :]]
            )
    return filled[0][0], True


def _looks_like_data(first: list[str], rest: list[list[str]]) -> bool:
    """A header has words above columns of numbers."""
    evidence = []
    for position, cell in enumerate(first):
        below = [
            row[position].strip() for row in rest if position < len(row) and row[position].strip()
        ]
        numeric = sum(bool(_NUMBER.fullmatch(value)) for value in below) > len(below) / 2
        if numeric and cell.strip() not in ("", "NA", "N/A", "NULL", "."):
            evidence.append(bool(_NUMBER.fullmatch(cell.strip())))
    return bool(evidence) and all(evidence)
