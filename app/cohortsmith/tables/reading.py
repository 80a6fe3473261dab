"""Reads an uploaded file, choosing the reader by its content."""

from pathlib import Path

from cohortsmith.errors import UnsupportedMediaError
from cohortsmith.tables.delimited import read_delimited
from cohortsmith.tables.options import ReadOptions, Table, unreadable
from cohortsmith.tables.parquet import read_parquet

_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "gzip-compressed",
    b"HEADER RECORD*": "a SAS transport file",
    b"\x00" * 12 + b"\xc2\xea\x81\x60": "a SAS dataset",
    b"<stata_dta>": "a Stata dataset",
    b"$FL2": "an SPSS dataset",
    b"ARROW1": "an Arrow file",
    b"\xff\xff\xff\xff": "an Arrow stream",
    b"%PDF": "a PDF",
    b"\x89PNG": "an image",
    b'{"': "JSON",
    b"[{": "JSON",
    b"{\n": "JSON",
    b"[\n": "JSON",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
    b"<?xml": "XML",
}


def read_table(path: Path, options: ReadOptions) -> Table:
    with path.open("rb") as file:
        start = file.read(32)
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            detail = f"The file is {kind}. Save it as CSV or Parquet and upload that."
            raise UnsupportedMediaError("unsupported_format", detail)
    if not start:
        raise unreadable(
            "The file is empty. Send it as the body, or as the multipart field `file`."
        )
    if options.sheet is not None:
        raise unreadable("Only workbooks have sheets. Leave `sheet` out.", "sheet")
    is_parquet = start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in b",;_"
    table = read_parquet(path, options) if is_parquet else read_delimited(path, options)
    if table.frame.is_empty():
        raise unreadable(
            "The file has no rows of data. Upload a header and a row for each subject."
        )
    return table
