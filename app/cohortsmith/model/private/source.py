"""What a private release needs of its dataset, and what it still has to assume of the file."""

from collections.abc import Sequence

import polars as pl

from cohortsmith.errors import InvalidError, Notice, listing
from cohortsmith.model.private.declaration import Declaration, declare_study
from cohortsmith.settings import Settings
from cohortsmith.spec.privacy import PrivacyRequest
from cohortsmith.spec.study import FitRequest
from cohortsmith.tables.columns import Column
from cohortsmith.tables.dates import needs_order
from cohortsmith.tables.written import WrittenTable

_GRIDS = ("csv", "xlsx", "xls")
_ARROW = ("parquet", "arrow")
_PACKAGES = ("xpt", "sas7bdat", "dta", "sav")
_MOST_UNORDERED = 0.1  # of a column's dates; a third need an order if they are written 03/04/2020

# Each option that is detected from the whole file: the formats that have it, and what it settles.
_DETECTED = {
    "encoding": (("csv", "json", "ndjson", *_PACKAGES), "The text's encoding"),
    "delimiter": (("csv",), "The delimiter"),
    "header": (_GRIDS, "The line on which the table starts"),
    "sheet": (("xlsx", "xls"), "The sheet that holds the table"),
}
_ALWAYS = {
    "request": "The study, the domain and the upload's options were chosen without the rows.",
    "columns": "The file's format, and its columns' names, labels, declared types and any order "
    "that its header gives them, are public.",
    "rows": "The file could be uploaded with or without any one subject, and no subject's row was "
    "worked out from the others.",
}


def declare_fit(request: FitRequest, table: WrittenTable, settings: Settings) -> Declaration:
    assert request.privacy is not None
    columns = public_columns(table, request.privacy)
    declaration = declare_study(
        request.study, request.training, request.privacy, columns, settings, reading=table.reading
    )
    check_source(declaration, table)
    return declaration


def public_columns(table: WrittenTable, privacy: PrivacyRequest) -> Sequence[Column]:
    """In JSON the first row sets the order of the keys, so the domain's order is taken instead."""
    if not (table.reading and table.reading.have_keys):
        return table.columns
    places = {name: place for place, name in enumerate(privacy.domain)}
    return sorted(table.columns, key=lambda column: (places.get(column.name, -1), column.name))


def check_source(declaration: Declaration, table: WrittenTable) -> None:
    """Refuses a dataset whose cells cannot each be read by themselves."""
    if table.reading is None:
        read = (column for column in table.columns if column.name in declaration.columns)
        if inferred := [column.name for column in read if not _is_as_written(column, table)]:
            message = (
                f"Dataset {table.dataset} was stored without its cells as they were written, and "
                f"one subject may have changed how the others were read in {listing(inferred)}. "
                "Upload the file again: it keeps its budget and charges."
            )
            raise InvalidError.at("upload_again", ["body", "dataset"], message)
    elif table.reading.options.dates is None:
        dated = [name for name, each in declaration.columns.items() if each.field.type == "date"]
        if unordered := [cells.name for cells in table.load(dated) if _lacks_order(cells)]:
            message = (
                f"Dates in {listing(unordered)} may have the day or the month first, and a private "
                "fit cannot learn which from other rows. Upload the file again with dates=dmy or "
                "dates=mdy: it keeps its budget and charges."
            )
            raise InvalidError.at("upload_again", ["body", "dataset"], message)


def assumptions(table: WrittenTable) -> list[Notice]:
    """They follow from the format and the options. What was detected would tell of the rows."""
    found = dict(_ALWAYS)
    for option, (formats, what) in _DETECTED.items():
        given = table.reading and getattr(table.reading.options, option)
        if table.source.format in formats and not given:
            found[option] = (
                f"{what} was detected, and would be the same without any one subject. An upload "
                f"with `{option}` does not assume this."
            )
    if table.reading is None:
        found["stored_types"] = (
            "The dataset was stored without its cells as they were written. The columns that were "
            "read have the values and types that the file itself gave them."
        )
    return [Notice(code=code, detail=detail) for code, detail in found.items()]


def _is_as_written(column: Column, table: WrittenTable) -> bool:
    """Whether the file typed it, so that the upload inferred nothing."""
    if column.date_form or column.dtype.startswith("timestamp"):
        return False
    if table.source.format in _ARROW:
        return True
    from_text = any(warning.code == "numbers_in_text" for warning in table.warnings)
    is_number = column.dtype.startswith(("int", "float")) and not column.value_labels
    return table.source.format in _PACKAGES and is_number and not from_text


def _lacks_order(cells: pl.Series) -> bool:
    return cells.dtype == pl.String and needs_order(cells).sum() > _MOST_UNORDERED * cells.count()
