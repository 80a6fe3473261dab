"""Writes a SAS transport file of version 5, as SAS's technical note TS-140 lays it out.

Its rows have a fixed width and no count, so it streams, which ReadStat's writer cannot.
"""

import re
import struct
from collections.abc import Iterator
from datetime import datetime
from itertools import accumulate, chain

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from cohortsmith.tables.writing.contents import (
    Batches,
    Chunks,
    Contents,
    Output,
    OutputColumn,
    Title,
)
from cohortsmith.tables.writing.date_formats import display_format
from cohortsmith.tables.writing.names import SAS, names_and_labels
from cohortsmith.tables.writing.values import (
    SAS_EPOCH,
    SECONDS_A_DAY,
    as_uploaded,
    inexact_numbers,
    plain_columns,
    refuse_unfit,
    seconds_since,
    shown,
    unfit_text,
    with_stored_values,
)

_RECORD = 80
_MOST_COLUMNS = 9999
_MOST_TEXT_BYTES = 200
# IBM's doubles run from 5.4e-79 to 7.2e75. Samples may go some way beyond the data's range.
_MAGNITUDES = (1e-70, 1e70)
_MISSING = ord(".") << 56
_NAMESTR = struct.Struct(">4h8s40s8s3h2x8s2hi52x")
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"


def write_xpt(batches: Batches, contents: Contents) -> Output:
    first, warnings = next(batches), set[str]()
    empty = plain_columns(first.slice(0, 0))
    columns = [*map(with_stored_values, contents.columns, empty)]
    refuse_unfit("xpt", columns, map(_unfit, columns), _MOST_COLUMNS)
    if any(column.attributes.value_labels and not column.attributes.codes for column in columns):
        warnings.add("dropped_value_labels")
    names, labels = names_and_labels(columns, SAS, warnings)
    dtypes = [series.dtype for series in map(as_uploaded, empty, columns)]
    widths = _widths(columns, dtypes)
    described = zip(names, labels, columns, dtypes, widths, accumulate(widths), strict=True)
    namestrs = b"".join(
        _namestr(number, name, label, column, dtype, width, end - width)
        for number, (name, label, column, dtype, width, end) in enumerate(described, 1)
    )

    def chunks() -> Chunks:
        pending, size = _headers(contents.title, len(columns), namestrs), 0
        for batch in chain([first], batches):
            rows = _rows(batch, columns, widths)
            yield pending + rows
            pending, size = b"", size + len(rows)
        yield b" " * (-size % _RECORD)

    return Output(chunks(), warnings)


def _unfit(column: OutputColumn) -> Iterator[str]:
    yield from (f"{shown(text)}, which is not ASCII" for text in column.texts if not text.isascii())
    yield from unfit_text(column, _MOST_TEXT_BYTES, padded=True)
    yield from inexact_numbers(column)
    sizes = [abs(value) for value in column.values if not isinstance(value, str)]
    low, high = _MAGNITUDES
    if any(sizes) and not low <= max(sizes) <= high:
        yield f"numbers of the size {max(sizes):g}, outside the range of {low:g} to {high:g}"


def _widths(columns: list[OutputColumn], dtypes: list[pl.DataType]) -> list[int]:
    texts = [k for k, dtype in enumerate(dtypes) if dtype == pl.String]
    widths = [
        c.width if dtype == pl.String else 8 for c, dtype in zip(columns, dtypes, strict=True)
    ]
    if texts:
        # Readers cannot tell a short row's blanks from the last record's padding, and miscount.
        widths[texts[-1]] += max(0, _RECORD + 1 - sum(widths))
    return widths


def _headers(title: Title, columns: int, namestrs: bytes) -> bytes:
    def header(kind: str, numbers: str = "") -> str:
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{numbers:0<30}"

    (name,), stamp = SAS.names([title.name]), _stamp(title.created)
    records = [
        header("LIBRARY"),
        f"{'SAS':8}{'SAS':8}{'SASLIB':8}{'9.4':40}{stamp}",
        stamp,
        header("MEMBER", f"{160:020}{_NAMESTR.size:010}"),
        header("DSCRPTR"),
        f"{'SAS':8}{name.upper():8}{'SASDATA':8}{'9.4':40}{stamp}",
        f"{stamp:32}{SAS.label(title.label)}",
        header("NAMESTR", f"{columns:010}"),
    ]
    return b"".join(map(_padded, [*map(str.encode, records), namestrs, header("OBS").encode()]))


def _padded(data: bytes) -> bytes:
    return data + b" " * (-len(data) % _RECORD)


def _stamp(moment: datetime) -> str:
    return f"{moment:%d}{_MONTHS.split()[moment.month - 1]}{moment:%y:%H:%M:%S}"


def _namestr(
    number: int,
    name: str,
    label: str,
    column: OutputColumn,
    dtype: pl.DataType,
    width: int,
    position: int,
) -> bytes:
    shown_as = display_format(column.attributes.date_format, dtype, "xpt") or "."
    format, digits, decimals = re.findall(r"(.*?)([0-9]*)\.([0-9]*)", shown_as)[0]
    return _NAMESTR.pack(
        *(2 if dtype == pl.String else 1, 0, width, number),
        *(name.encode().ljust(8), label.encode().ljust(40)),
        *(format.encode().ljust(8), int(digits or 0), int(decimals or 0), 0),
        *(b" " * 8, 0, 0),  # no informat
        position,
    )


def _rows(batch: pa.RecordBatch, columns: list[OutputColumn], widths: list[int]) -> bytes:
    stored = map(as_uploaded, plain_columns(batch), columns)
    return np.hstack([*map(_cells, stored, widths)]).tobytes()


def _cells(series: pl.Series, width: int) -> NDArray[np.uint8]:
    """[rows, width]"""
    if series.dtype == pl.String:
        text = series.fill_null("").str.pad_end(width).str.join("").item().encode("ascii")
        # Text that is wider than was declared fails here, and is not cut.
        return np.frombuffer(text, np.uint8).reshape(len(series), width)
    if series.dtype.is_temporal():
        series = seconds_since(SAS_EPOCH, series) // (
            SECONDS_A_DAY if series.dtype == pl.Date else 1
        )
    return _ibm_doubles(series.cast(pl.Float64).to_numpy()).view(np.uint8).reshape(-1, 8)


def _ibm_doubles(numbers: NDArray[np.float64]) -> NDArray[np.uint64]:
    """A sign, a power of 16 in excess of 64, and 56 bits of fraction, which hold IEEE's 53."""
    missing = np.isnan(numbers)
    fraction, twos = np.frexp(np.abs(np.where(missing, 0, numbers)))
    sixteens = -(-twos // 4)
    if (sixteens > 63).any():
        raise OverflowError("a number is too large for a SAS transport file")
    bits = np.ldexp(fraction, 56 + twos - 4 * sixteens).astype(np.uint64)
    bits |= (sixteens + 64 + 128 * (numbers < 0)).astype(np.uint64) << np.uint64(56)
    bits[(fraction == 0) | (sixteens < -64)] = 0
    bits[missing] = _MISSING
    return np.asarray(bits, ">u8")
