"""Finds the delimiter of a text table, and splits its lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from cohortsmith.tables.options import unreadable

_DELIMITERS = "\t;|,"
DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_PARTED_NUMBERS = re.compile(r"^[0-9]+[\t;|][+-]?[0-9]+$")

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
    if declared := DECLARATION.fullmatch(lines[0]):
        return declared.group(1)

    def regularity(delimiter: str) -> tuple[float, bool, bool]:
        records = [cells for _, cells in split_lines(lines, delimiter) if any(cells)]
        widths = Counter(len(cells) for cells in records if len(cells) > 1)
        if not widths:
            return 0, False, False
        width, count = widths.most_common(1)[0]
        # Split at its decimal commas, a row leaves the true delimiter between two digits.
        whole = not any(_PARTED_NUMBERS.search(cell) for cell in records[-1])
        return count / len(records), whole, width > 2

    # Ties go to the earlier one: commas also turn up inside numbers and names.
    best = max(_DELIMITERS, key=regularity)
    return best if regularity(best)[0] > 0.3 else ","
