"""What ReadStat does not check in a SAS transport file: it would read a second dataset as rows of
the first, and a file that is cut short as a smaller one."""

import io
import os
import re
from collections.abc import Iterator
from typing import IO

from cohortsmith.tables.options import choose_sheet, damaged

_RECORD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(  |V8)   HEADER RECORD!{7}")
_KIND = "SAS transport file"


def choose_member(file: IO[bytes], wanted: str | None) -> tuple[IO[bytes], str]:
    """A transport file that holds only the wanted dataset, and that dataset's name."""
    size, starts = file.seek(0, os.SEEK_END), list(_find(file, _MEMBER))
    if size % _RECORD or not starts:
        raise damaged(_KIND)
    names = [_name(file, start) for start in starts]
    chosen = names.index(choose_sheet(wanted, names, "dataset"))
    if len(starts) == 1:
        return file, names[0]
    end = [*starts, size][chosen + 1]
    member = _read(file, 0, starts[0]) + _read(file, starts[chosen], end - starts[chosen])
    return io.BytesIO(member), names[chosen]


def count_rows(file: IO[bytes], row_bytes: int) -> int:
    """To within the last record, whose padding is blank."""
    header = next(_find(file, _ROWS), None)
    if header is None or row_bytes <= 0:
        raise damaged(_KIND)
    size = file.seek(0, os.SEEK_END)
    rows, spare = divmod(size - header - _RECORD, row_bytes)
    if spare >= _RECORD or _read(file, size - spare, spare).strip(b" \x00"):
        raise damaged(_KIND)
    return max(0, rows - (_RECORD - 1) // row_bytes)


def _find(file: IO[bytes], header: re.Pattern[bytes]) -> Iterator[int]:
    offset = 0
    while chunk := _read(file, offset, _RECORD * 2**14):
        yield from (offset + m.start() for m in header.finditer(chunk) if m.start() % _RECORD == 0)
        offset += len(chunk)


def _name(file: IO[bytes], member: int) -> str:
    length = 32 if b"MEMBV8" in _read(file, member, _RECORD) else 8
    return _read(file, member + 2 * _RECORD + 8, length).strip(b" \x00").decode("latin-1")


def _read(file: IO[bytes], offset: int, size: int) -> bytes:
    file.seek(offset)
    return file.read(size)
