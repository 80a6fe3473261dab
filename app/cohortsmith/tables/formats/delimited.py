"""Reads delimited text."""

import unicodedata
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import IO, TextIO

import polars as pl

from cohortsmith.tables.formats.dialect import find_delimiter, split_lines
from cohortsmith.tables.formats.encoding import as_text, find_encoding
from cohortsmith.tables.formats.grid import MOST_OTHER_ROWS, SNIFFED_ROWS, fill_table
from cohortsmith.tables.formats.surroundings import INVISIBLE
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.options import ReadOptions, Source, Table, unreadable

_LONGEST_LINE = 2**22
_SNIFFED_CHARACTERS = 2**21


def read_delimited(file: IO[bytes], options: ReadOptions, limits: Limits) -> Table:
    encoding, warnings = find_encoding(file, options.encoding)
    delimiter = "\t" if options.delimiter in ("tab", "\\t") else options.delimiter
    if delimiter is None:
        with as_text(file, encoding) as text:
            delimiter = find_delimiter(_first_lines(text))
    _check_rows(file, encoding, delimiter, options, limits)
    source = Source(format="csv", encoding=encoding, delimiter=delimiter)
    table = Table(pl.DataFrame(), source, warnings)
    with as_text(file, encoding) as text:
        fill_table(table, split_lines(_lines(text), delimiter, whole=True), options, limits)
    return table


def _lines(text: TextIO) -> Iterator[str]:
    for number, line in enumerate(iter(partial(text.readline, _LONGEST_LINE), ""), 1):
        if len(line) == _LONGEST_LINE:
            raise unreadable(
                f"Line {number} reaches {_LONGEST_LINE:,} characters, the limit. Put each row on "
                "a line of its own."
            )
        yield line if line.isascii() else unicodedata.normalize("NFC", line.lstrip(INVISIBLE))


def _first_lines(text: TextIO) -> list[str]:
    lines, size = [], 0
    for line in islice(_lines(text), SNIFFED_ROWS):
        lines.append(line)
        if (size := size + len(line)) > _SNIFFED_CHARACTERS:
            break
    return lines or [""]


def _check_rows(
    file: IO[bytes], encoding: str, delimiter: str, options: ReadOptions, limits: Limits
) -> None:
    """Refuses a file that is far too long before any of it is held in memory."""
    others = MOST_OTHER_ROWS + (options.header if isinstance(options.header, int) else 0)
    with as_text(file, encoding) as text:
        chunks = iter(partial(text.read, 2**20), "")
        lines = sum(max(chunk.count("\n"), chunk.count("\r")) for chunk in chunks)
    if lines - others > limits.max_rows:
        with as_text(file, encoding) as text:
            filled = (1 for _, cells in split_lines(_lines(text), delimiter) if any(cells))
            limits.check_shape(sum(islice(filled, others, others + limits.max_rows + 1)), 0)
