"""Makes a table of the rows of a text file or a sheet, leaving out what surrounds the data."""

from collections.abc import Iterator
from itertools import chain, dropwhile, islice

import polars as pl

from cohortsmith.tables.cells import type_columns
from cohortsmith.tables.formats.header import Record, find_header
from cohortsmith.tables.formats.surroundings import INVISIBLE, data_records, drop_units_row
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.numbers import STORED_POINT
from cohortsmith.tables.options import ReadOptions, Table, unique_names, unreadable

SNIFFED_ROWS = 200
CELLS_AT_ONCE = 200_000
# Titles, a header and notes: the rows of a file that its limit on rows does not count.
MOST_OTHER_ROWS = SNIFFED_ROWS + 20


def fill_table(
    table: Table, records: Iterator[Record], options: ReadOptions, limits: Limits
) -> None:
    noun = "line" if table.source.format == "csv" else "row"
    first = _first_records(records, limits)
    start, has_header = find_header(first)
    if options.header == "none":
        has_header = False
    elif options.header is not None:
        start, has_header = options.header, True
    elif not has_header:
        table.warn(
            "no_header",
            f"{noun.title()} {start} looks like data, so the columns are named column_1 and so "
            f"on. If it is the header, upload again with header={start}.",
        )
    if not isinstance(options.header, int) and any(
        "".join(cells).strip() for line, cells in first if line < start
    ):
        table.warn("skipped_lines", f"The {noun}s above {noun} {start} were left out.")
    table.source.header = start if has_header else "none"
    records = dropwhile(lambda record: record[0] < start, chain(first, records))
    top = next(records, None)
    if top is None or top[0] != start or not "".join(top[1]).strip():
        raise unreadable(f"There is no header on that {noun}. Count {noun}s from 1.", "header")
    header = top[1] if has_header else []
    foot: list[Record] = []
    data = data_records(records if has_header else chain([top], records), top, noun, table, foot)
    frame = _collect(data, top, has_header, limits)
    names = _name_columns(frame, header, table)
    table.frame = frame.select(*names).rename(names)
    evened = ((line, (cells + [""] * frame.width)[: frame.width]) for line, cells in foot)
    whole = pl.concat([frame, _collect(evened, top, has_header, limits)], rechunk=False)
    table.written = {name: whole[position] for position, name in names.items()}
    drop_units_row(table, options)
    type_columns(table, options)


def _first_records(records: Iterator[Record], limits: Limits) -> list[Record]:
    first, used = [], 0
    for line, cells in islice(records, SNIFFED_ROWS):
        used = max([used, *(k for k, cell in enumerate(cells, 1) if cell)])
        limits.check_shape(0, used)
        first.append((line, cells[: limits.max_columns + 1]))
    # A spreadsheet may save thousands of empty columns after the last that was used.
    return [(line, c[:used] if len(c) > limits.max_columns else c) for line, c in first]


def _collect(records: Iterator[Record], top: Record, named: bool, limits: Limits) -> pl.DataFrame:
    """Text cells. A row is never dropped or cut without a word."""
    width, count = len(top[1]), 0
    schema = {str(position): pl.String for position in range(width)}
    chunks: list[pl.DataFrame] = []
    rows: list[list[str]] = []

    def store() -> None:
        limits.check_shape(count, width)
        chunk = pl.DataFrame(rows, schema=schema, orient="row")
        chunks.append(chunk.select(pl.all().str.strip_chars().str.strip_chars(INVISIBLE)))
        rows.clear()

    for line, cells in records:
        if len(cells) != width:
            # Some writers leave off the delimiters under columns that have no name.
            unmatched = cells[width:] or top[1][len(cells) :]
            if "".join(unmatched).strip() or (len(cells) < width and not named):
                raise unreadable(
                    f"Line {line} has {len(cells)} cell(s), but line {top[0]} has {width}. Mend "
                    "that line, quote cells that hold the delimiter, or set `delimiter` or "
                    "`header`."
                )
            cells = cells[:width] + [""] * (width - len(cells))
        rows.append(cells)
        count += 1
        if len(rows) * width >= CELLS_AT_ONCE and len(rows) >= 500:
            store()
    store()
    return pl.concat(chunks, rechunk=False)


def _name_columns(frame: pl.DataFrame, header: list[str], table: Table) -> dict[str, str]:
    """The name of each column that has a header or a cell."""
    given = [" ".join(cell.strip(INVISIBLE).replace(STORED_POINT, ".").split()) for cell in header]
    pairs = zip(given or [""] * frame.width, frame, strict=True)
    kept = {column.name: name for name, column in pairs if name or (column != "").any()}
    names, warnings = unique_names(list(kept.values()))
    table.warnings += warnings if header else []
    headed = (name for name, own in zip(names, kept.values(), strict=True) if own or not header)
    table.first_column = next(headed, None)
    return dict(zip(kept, names, strict=True))
