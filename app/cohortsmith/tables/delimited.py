"""Reads delimited text into a table of cells, then gives the columns their types."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import polars as pl

from cohortsmith.errors import listing
from cohortsmith.tables.cells import type_columns
from cohortsmith.tables.dialect import find_delimiter, find_header, split_lines
from cohortsmith.tables.encoding import find_encoding
from cohortsmith.tables.options import (
    ReadOptions,
    Source,
    Table,
    check_size,
    unique_names,
    unreadable,
)

_SNIFFED_LINES = 200
_CELLS_AT_ONCE = 200_000
_MOST_NOTES = 5
_INVISIBLE = "\ufeff\u200b\x1a"
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)

Record = tuple[int, list[str]]


def read_delimited(path: Path, options: ReadOptions) -> Table:
    encoding, warnings = find_encoding(path, options.encoding)
    with path.open(encoding=encoding, newline="") as file:
        first = list(islice(_clean_lines(file), _SNIFFED_LINES)) or [""]
    delimiter = "\t" if options.delimiter in ("tab", "\\t") else options.delimiter
    delimiter = delimiter or find_delimiter(first)
    start, has_header = find_header(list(split_lines(first, delimiter)))
    if options.header == "none":
        has_header = False
    elif options.header is not None:
        start, has_header = options.header, True
    source = Source(
        format="csv", encoding=encoding, delimiter=delimiter, header=start if has_header else "none"
    )
    table = Table(pl.DataFrame(), source, warnings)
    if options.header is None and not has_header:
        table.warn(
            "no_header",
            f"Line {start} looks like data, so the columns are named column_1 and so on. If it "
            f"is the header, upload again with header={start}.",
        )
    elif options.header is None and any(
        line.strip(f"{delimiter} \r\n") for line in first[: start - 1]
    ):
        table.warn("skipped_lines", f"The lines above the header on line {start} were left out.")
    with path.open(encoding=encoding, newline="") as file:
        records = (
            r for r in split_lines(_clean_lines(file), delimiter, whole=True) if r[0] >= start
        )
        _collect(records, has_header, table)
    type_columns(table, options)
    return table


def _clean_lines(lines: Iterator[str]) -> Iterator[str]:
    for line in lines:
        yield line if line.isascii() else unicodedata.normalize("NFC", line.lstrip(_INVISIBLE))


def _collect(records: Iterator[Record], has_header: bool, table: Table) -> None:
    """Fills the table with text cells. A row is never dropped or cut without a word."""
    if (top := next(records, None)) is None or not top[1]:
        raise unreadable("There is no header on that line. Count lines from 1.", "header")
    width = len(top[1])
    check_size(1, width)
    header = (
        [" ".join(cell.strip(_INVISIBLE).split()) for cell in top[1]]
        if has_header
        else [""] * width
    )
    schema = {str(position): pl.String for position in range(width)}
    chunks: list[pl.DataFrame] = []
    rows, count = ([], 0) if has_header else ([top[1]], 1)
    for line, cells in _data_records(records, top[1] if has_header else [], width, table):
        if len(cells) > width and not "".join(cells[width:]).strip():
            cells = cells[:width]
        # Some writers leave off the delimiters under columns that have no name.
        if len(cells) != width and (
            len(cells) > width or any(header[len(cells) :]) or not has_header
        ):
            raise unreadable(
                f"Line {line} has {len(cells)} cell(s), but line {top[0]} has {width}. Mend that "
                "line, quote cells that hold the delimiter, or set `delimiter` or `header`."
            )
        rows.append(cells + [""] * (width - len(cells)))
        count += 1
        if len(rows) * width >= _CELLS_AT_ONCE:
            check_size(count, width)
            chunks.append(pl.DataFrame(rows, schema=schema, orient="row"))
            rows = []
    frame = pl.concat([*chunks, pl.DataFrame(rows, schema=schema, orient="row")], rechunk=True)
    frame = frame.select(pl.all().str.strip_chars().str.strip_chars(_INVISIBLE))
    kept = [k for k, column in enumerate(frame) if header[k] or (column != "").any()]
    names, warnings = unique_names([header[k] for k in kept])
    table.warnings += warnings if has_header else []
    table.frame = pl.DataFrame(
        [frame[:, k].alias(name) for k, name in zip(kept, names, strict=True)]
    )


def _data_records(
    records: Iterator[Record], header: list[str], width: int, table: Table
) -> Iterator[Record]:
    """Leaves out blank rows, repeated headers, and notes or totals at the foot."""
    held: list[Record] = []
    repeats, after_gap, labels = [], False, set[str]()
    for line, cells in records:
        if not "".join(cells).strip(f" \t\xa0{_INVISIBLE}"):
            after_gap = True
            continue
        if cells == header and width > 1:
            repeats.append(line)
            continue
        alone = width > 1 and not "".join(cells[1:]).strip() and any(c.isalpha() for c in cells[0])
        is_note = alone and (after_gap or len(cells) < width or " " in cells[0].strip())
        is_total = _TOTAL.fullmatch(cells[0].strip()) and cells[0] not in labels
        if (is_note or is_total) and len(held) < _MOST_NOTES:
            held.append((line, cells))
            continue
        labels.update(first for _, (first, *_) in held)  # "total" can be a level
        yield from held
        yield line, cells
        held, after_gap = [], False
    if repeats:
        table.warn("skipped_lines", f"Line {listing(repeats)} repeats the header and was left out.")
    if held:
        lines = listing(line for line, _ in held)
        table.warn("skipped_lines", f"Line {lines} looks like a note or a total and was left out.")
