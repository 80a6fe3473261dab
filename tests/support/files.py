"""Writes small tables in every format, and reads back what a server stored."""

import ctypes
import io
import json
import zipfile
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import openpyxl
import polars as pl
import pyreadstat
import xlwt
from pyreadstat import _readstat_writer


def stored(server, dataset):
    """No route returns uploaded rows, so they come from the server's folder."""
    (path,) = (server.folder / "data" / "blobs").glob(f"*/datasets/{dataset['id']}.parquet")
    return pl.read_parquet(path)


def warned(dataset):
    return {warning["code"]: warning["detail"] for warning in dataset["warnings"]}


def by_name(dataset):
    return {column["name"]: column for column in dataset["columns"]}


def written(write, *arguments, **options):
    """The bytes of a function that writes to a stream."""
    sink = io.BytesIO()
    write(sink, *arguments, **options)
    return sink.getvalue()


def zipped(members):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return sink.getvalue()


def grid(frame):
    return [frame.columns, *frame.rows()]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def xlsx(**sheets):
    return written(workbook(**sheets).save)


def xls(**sheets):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for k, row in enumerate(rows):
            for j, value in enumerate(row):
                if value is not None:
                    sheet.write(k, j, value, *([dated] if isinstance(value, date) else []))
    return written(book.save)


def statistical(kind, frame, **options):
    """`kind` is xport, dta or sav."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        getattr(pyreadstat, f"write_{kind}")(pl.DataFrame(frame), path, **options)
        return path.read_bytes()


def sas7bdat(frame, formats=None, labels=None):
    """pyreadstat has no function for it, but the ReadStat within it does."""
    library, pointer, sink = ctypes.CDLL(_readstat_writer.__file__), ctypes.c_void_p, io.BytesIO()
    library.readstat_writer_init.restype = library.readstat_add_variable.restype = pointer

    def call(name, *arguments):
        assert getattr(library, f"readstat_{name}")(writer, *arguments) == 0

    @ctypes.CFUNCTYPE(ctypes.c_ssize_t, pointer, ctypes.c_size_t, pointer)
    def write(data, size, _):
        return sink.write(ctypes.string_at(data, size))

    writer, variables = pointer(library.readstat_writer_init()), []
    call("set_data_writer", write)
    formats = dict.fromkeys(frame.select(pl.col(pl.Date)).columns, "DATE9") | (formats or {})
    for name, dtype in frame.schema.items():
        kind, width = (0, 64) if dtype == pl.String else (5, 8)
        added = library.readstat_add_variable(writer, name.encode(), kind, ctypes.c_size_t(width))
        variables.append(pointer(added))
        library.readstat_variable_set_format(variables[-1], formats.get(name, "").encode())
        library.readstat_variable_set_label(variables[-1], (labels or {}).get(name, "").encode())
    call("begin_writing_sas7bdat", None, ctypes.c_long(frame.height))
    for row in frame.rows():
        call("begin_row")
        for variable, value in zip(variables, row, strict=True):
            if value is None:
                call("insert_missing_value", variable)
            elif isinstance(value, str):
                call("insert_string_value", variable, value.encode())
            else:
                number = (value - date(1960, 1, 1)).days if isinstance(value, date) else value
                call("insert_double_value", variable, ctypes.c_double(number))
        call("end_row")
    call("end_writing")
    library.readstat_writer_free(writer)
    return sink.getvalue()


WRITERS = {
    "csv": lambda frame: frame.write_csv().encode(),
    "xlsx": lambda frame: xlsx(Data=grid(frame)),
    "xls": lambda frame: xls(Data=grid(frame)),
    "parquet": lambda frame: written(frame.write_parquet),
    "arrow": lambda frame: written(frame.write_ipc, compression="zstd"),
    "json": lambda frame: json.dumps(frame.to_dicts(), default=str, indent=1).encode(),
    "ndjson": lambda frame: frame.write_ndjson().encode(),
    "xpt": lambda frame: statistical("xport", frame),
    "sas7bdat": sas7bdat,
    "dta": lambda frame: statistical("dta", frame),
    "sav": lambda frame: statistical("sav", frame),
}

TRIAL = pl.DataFrame(
    {
        "id": ["001", "002", "003", "004"],
        "height": [1.62, 1.234, None, 0.0],
        "arm": ["Plácebo", "Drug", "Drug", None],
        "income": [1200, -35000, 0, 1_500_000],
        "day": [date(2020, 1, 13), date(1955, 2, 1), date(2020, 3, 2), None],
    }
)
