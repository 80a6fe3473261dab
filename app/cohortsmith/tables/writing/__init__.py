"""Writes batches of rows as a file, in any of the formats that a table can be asked for in."""

from collections.abc import Callable
from dataclasses import dataclass

from cohortsmith.errors import RefusalError
from cohortsmith.spec.queries import TableFormat
from cohortsmith.tables.writing.arrow import write_arrow, write_parquet
from cohortsmith.tables.writing.contents import Batches, Contents, Output
from cohortsmith.tables.writing.dataset_json import write_dataset_json
from cohortsmith.tables.writing.statistical import write_dta, write_sav
from cohortsmith.tables.writing.text import write_csv, write_ndjson
from cohortsmith.tables.writing.transport import write_xpt
from cohortsmith.tables.writing.workbook import write_xlsx

MOST_FILE_ROWS = 1_000_000  # a round number that an Excel sheet holds
_BYTES_A_CELL = 64  # Stata and SPSS pad all of a column's text to the widest


@dataclass(frozen=True)
class Writer:
    """One that `streams` holds only a few batches. Any other makes the whole file first."""

    write: Callable[[Batches, Contents], Output]
    media_type: str
    suffix: str
    streams: bool = True
    is_text: bool = False
    holds_title: bool = False


WRITERS: dict[TableFormat, Writer] = {
    "csv": Writer(lambda batches, _: Output(write_csv(batches)), "text/csv", "csv", is_text=True),
    "ndjson": Writer(
        lambda batches, _: Output(write_ndjson(batches)),
        "application/x-ndjson",
        "ndjson",
        is_text=True,
    ),
    "arrow": Writer(write_arrow, "application/vnd.apache.arrow.stream", "arrow"),
    "parquet": Writer(write_parquet, "application/vnd.apache.parquet", "parquet"),
    "xpt": Writer(write_xpt, "application/x-sas-xport", "xpt", holds_title=True),
    # It has no registered type, and in `Accept`, application/json asks for no table at all.
    "dataset-json": Writer(
        write_dataset_json,
        "application/x-cdisc-dataset+json",
        "json",
        is_text=True,
        holds_title=True,
    ),
    "xlsx": Writer(
        write_xlsx,
        "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
        "xlsx",
        streams=False,
    ),
    "dta": Writer(write_dta, "application/x-stata-dta", "dta", streams=False, holds_title=True),
    "sav": Writer(write_sav, "application/x-spss-sav", "sav", streams=False, holds_title=True),
}


def write_table(batches: Batches, format: TableFormat, contents: Contents) -> Output:
    """There must be a first batch, since it gives the columns' types.

    Raises RefusalError, before any byte, for a column that the format cannot hold.
    """
    return WRITERS[format].write(batches, contents)


def most_subjects(contents: Contents, visits: int, most_cells: int) -> int:
    """In a file that is made whole."""
    return min(MOST_FILE_ROWS, most_cells // _cells(contents)) // visits


def _cells(contents: Contents) -> int:
    return sum(-(-column.width // _BYTES_A_CELL) for column in contents.columns)


def check_size(
    format: TableFormat, contents: Contents, subjects: int, visits: int, most_cells: int
) -> None:
    """Counts a row for every visit, since how many are attended is not known beforehand."""
    if WRITERS[format].streams:
        return
    cells, most = _cells(contents), most_subjects(contents, visits, most_cells)
    if subjects > most:
        each = f"up to {visits} rows" if visits > 1 else "a row"
        raise RefusalError(
            f"{format} cannot be streamed, so a file has at most {MOST_FILE_ROWS:,} rows and "
            f"{most_cells:,} cells (COHORTSMITH_MAX_FILE_CELLS). With {each} of {cells:,} cells "
            f"for each, that is {most:,} subjects. Ask in parts, with one `seed` and a rising "
            "`offset`, or for a format that streams, such as csv, parquet or xpt."
        )
