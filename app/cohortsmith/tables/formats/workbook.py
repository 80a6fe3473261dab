"""Reads one sheet of an Excel workbook, as it would read the same cells in a text file."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from typing import IO, Literal

import polars as pl
from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from cohortsmith.errors import Notice, listing
from cohortsmith.tables.formats.grid import MOST_OTHER_ROWS, fill_table
from cohortsmith.tables.formats.header import Record
from cohortsmith.tables.formats.xlsx import check_sheet, has_values, is_small
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.numbers import STORED_POINT
from cohortsmith.tables.options import (
    ReadOptions,
    Source,
    Table,
    choose_sheet,
    damaged,
    unreadable,
)

_NOTES_NAME = re.compile(
    r"(?i)^(notes?|read.?me|about|info(rmation)?|legend|labels|key|cover|instructions|meta.?data)$"
    r"|code.?book|dictionary"
)
_DICTIONARY_HEADER = re.compile(r"(?i)(variable|column|field)s?([ _]?names?)?")
_MOST_DESCRIPTIONS, _MOST_FACTS = 500, 15


def read_workbook(
    format: Literal["xlsx", "xls"], file: IO[bytes], options: ReadOptions, limits: Limits
) -> Table:
    file.seek(0)
    try:
        with CalamineWorkbook.from_filelike(file) as book:
            names, warnings = _candidates(book, file, format, options), list[Notice]()
            if options.sheet is None and len(names) > 1:
                names, warnings = _without_notes(book, file, format, names)
            name = choose_sheet(options.sheet, names, "sheet")
            warnings += check_sheet(file, name, limits) if format == "xlsx" else []
            sheet = book.get_sheet_by_name(name)
    except PasswordError:
        raise unreadable("The workbook has a password. Save a copy without one.") from None
    except CalamineError:
        raise damaged("workbook") from None
    if sheet.start is None:
        raise unreadable(f"The sheet {name!r} is empty. Name another with `sheet`.", "sheet")
    limits.check_shape(max(0, sheet.height - MOST_OTHER_ROWS), sheet.width)
    table = Table(pl.DataFrame(), Source(format=format, sheet=name), warnings)
    fill_table(table, _records(sheet), options, limits)
    return table


def _candidates(
    book: CalamineWorkbook, file: IO[bytes], format: str, options: ReadOptions
) -> list[str]:
    """Any sheet can be named. Unnamed, the hidden and the empty are passed over."""
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if not sheets:
        raise unreadable("The workbook has no sheet of cells. Upload one that holds the data.")
    names = [sheet.name for sheet in sheets]
    if options.sheet is not None:
        return names
    shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if format == "xlsx":
        return [name for name in shown if has_values(file, name)] or names
    return [name for name in shown if book.get_sheet_by_name(name).start is not None] or names


def _without_notes(
    book: CalamineWorkbook, file: IO[bytes], format: str, names: list[str]
) -> tuple[list[str], list[Notice]]:
    """The one sheet that holds a table, or else all of them."""
    small = (name for name in names if format == "xls" or is_small(file, name))
    notes = [name for name in small if _holds_notes(book.get_sheet_by_name(name))]
    if len(notes) != len(names) - 1:
        return names, []
    (name,) = (each for each in names if each not in notes)
    detail = (
        f"The sheet {name!r} was read, since {listing(notes)} looks like notes. To read another, "
        "name it with `sheet`."
    )
    return [name], [Notice(code="skipped_sheets", detail=detail)]


def _holds_notes(sheet: CalamineSheet) -> bool:
    """Prose, a few facts with their names, or a list that describes the columns."""
    rows = [cells for row in sheet.to_python() if (cells := [each for each in row if each != ""])]
    if _NOTES_NAME.search(sheet.name) and (
        len(rows) <= _MOST_DESCRIPTIONS or rows[0][:1] == ["column"]
    ):
        return True
    names = [cells[0] for cells in rows]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        return False
    facts = [cells[1:] for cells in rows if len(cells) > 1]
    words = sum(isinstance(each, str) for cells in facts for each in cells)
    if len(facts) < 2:
        return len(rows) <= _MOST_DESCRIPTIONS
    if _DICTIONARY_HEADER.fullmatch(next(str(cells[0]) for cells in rows if len(cells) > 1)):
        return True
    return len(facts) <= 2 * words and len(facts) <= _MOST_FACTS and max(map(len, facts)) == 1


def _records(sheet: CalamineSheet) -> Iterator[Record]:
    """Numbered as the sheet shows them. A cell merged down several rows is in each of them."""
    left = sheet.start[1] if sheet.start else 0
    merges = defaultdict(list)
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or []:
        if bottom > top and 0 <= column - left < sheet.width:
            merges[top].append((column - left, bottom))
    spanning: dict[int, tuple[int, str]] = {}
    for row, values in enumerate(sheet.iter_rows()):
        cells = [_cell_text(value) for value in values]
        if spanning:
            spanning = {k: span for k, span in spanning.items() if row <= span[0]}
            for column, (_, text) in spanning.items():
                cells[column] = text
        for column, bottom in merges.get(row, ()):
            spanning[column] = bottom, cells[column]
        yield row + 1, cells


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e15
        return str(int(value)) if whole else repr(value).replace(".", STORED_POINT)
    text = str(value)
    return text if text.isascii() else unicodedata.normalize("NFC", text)
