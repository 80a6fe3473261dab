"""Looks in a sheet's XML for what the workbook reader would not mention, or not survive."""

import posixpath
import re
from collections.abc import Iterator
from typing import IO
from xml.etree import ElementTree
from zipfile import ZipFile

from cohortsmith.errors import Notice, listing
from cohortsmith.tables.formats.compressed import ZIP_FAULTS
from cohortsmith.tables.formats.grid import MOST_OTHER_ROWS
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.options import damaged, unreadable

_CHUNK = 2**20
_MOST_NOTES = 10_000
_VALUE = re.compile(rb"<(\w+:)?(v|is|f)[ >]")
# A cell that is only formatted closes at once, and so does not match.
_FILLED = re.compile(rb' r="([A-Z]{1,3})([0-9]{1,9})"[^<>]{0,200}(?<!/)>\s*<[^/]')
_FAILED = re.compile(rb' r="([A-Z]+[0-9]+)"[^<>]{0,200} t="e"')
_UNCALCULATED = re.compile(
    rb' r="([A-Z]+[0-9]+)"(?![^<>]{0,200}t="str")[^<>]{0,200}>'
    rb"<f\b[^<>]*(?:/>|>[^<>]*</f>)(?:<v ?/>|<v></v>)?</c>"
)


def has_values(file: IO[bytes], sheet: str) -> bool:
    return any(map(_VALUE.search, _pieces(file, sheet)))


def is_small(file: IO[bytes], sheet: str) -> bool:
    """Whether the sheet can be laid out for a look at no cost."""
    size, cells = 0, []
    for piece in _pieces(file, sheet):
        if (size := size + len(piece)) > _CHUNK:
            return False
        cells += _FILLED.findall(piece)
    return all(len(letters) == 1 and int(row) <= _MOST_NOTES for letters, row in cells)


def check_sheet(file: IO[bytes], sheet: str, limits: Limits) -> list[Notice]:
    """The reader lays out every cell up to the furthest, and gives errors as empty cells."""
    columns, rows, failed = set[int](), set[int](), list[str]()
    for piece in _pieces(file, sheet):
        if cells := _FILLED.findall(piece):
            columns.update(map(_column_number, {letters for letters, _ in cells}))
            rows.update((int(cells[0][1]), int(cells[-1][1])))
            height = max(0, max(rows) - min(rows) - MOST_OTHER_ROWS)
            limits.check_shape(height, max(columns) - min(columns) + 1)
        if b't="e"' in piece:
            failed += [cell.decode() for cell in _FAILED.findall(piece)]
        if b"<f" in piece and (formula := _UNCALCULATED.search(piece)):
            raise unreadable(
                f"Cell {formula[1].decode()} holds a formula that was never calculated. Open the "
                "workbook in a spreadsheet and save it."
            )
    detail = f"Cell {listing(failed, 5)} holds an error such as #DIV/0!, and is read as missing."
    return [Notice(code="error_cells", detail=detail)] if failed else []


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))


def _pieces(file: IO[bytes], sheet: str) -> Iterator[bytes]:
    """The sheet's XML, cut between cells."""
    try:
        with ZipFile(file) as archive, archive.open(_part(archive, sheet)) as part:
            rest = b""
            while chunk := part.read(_CHUNK):
                piece, end, after = chunk.rpartition(b"c>")
                yield rest + piece + end
                rest = after if end else chunk[-1000:]
            yield rest
    except (*ZIP_FAULTS, KeyError, ElementTree.ParseError):
        raise damaged("workbook") from None


def _part(archive: ZipFile, sheet: str) -> str:
    def elements(part: str) -> Iterator[ElementTree.Element]:
        return ElementTree.fromstring(archive.read(part)).iter()

    links = {
        element.get("name"): value
        for element in elements("xl/workbook.xml")
        for key, value in element.items()
        if key.endswith("}id")
    }
    targets = {e.get("Id"): e.get("Target", "") for e in elements("xl/_rels/workbook.xml.rels")}
    path = posixpath.normpath(posixpath.join("/xl", targets[links[sheet]])).lstrip("/")
    return {name.lower(): name for name in archive.namelist()}[path.lower()]
