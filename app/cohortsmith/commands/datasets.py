"""Commands for datasets."""

import sys
from typing import Annotated, Any

import typer

from cohortsmith.client import Column, Dataset
from cohortsmith.client.files import File
from cohortsmith.commands.options import AsJson, Many, invalid, several
from cohortsmith.commands.output import cell, note, print_json, print_made, print_table, warn
from cohortsmith.commands.session import Key, Url, connected

_MOST_LEVELS = 8


def source(file: str) -> File:
    return sys.stdin.buffer if file == "-" else file


def upload(
    file: Annotated[str, typer.Argument(help="A table, or - for standard input.")],
    name: Annotated[str | None, typer.Option(help="Default: the file's.")] = None,
    sheet: Annotated[str | None, typer.Option(help="A workbook's sheet.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as windows-1252.")] = None,
    delimiter: Annotated[str | None, typer.Option(help="One character, or tab.")] = None,
    decimal: Annotated[str | None, typer.Option(help="A point or a comma.")] = None,
    header: Annotated[str | None, typer.Option(help="A row number from 1, or none.")] = None,
    dates: Annotated[str | None, typer.Option(help="dmy or mdy.")] = None,
    missing: Annotated[Many, several("One more cell that means missing.", "TEXT")] = None,
    value_labels: Annotated[
        bool | None, typer.Option(help="Use a Stata or SPSS file's labels, or its codes.")
    ] = None,
    as_json: AsJson = False,
    not_missing: Annotated[Many, several("A cell such as NA that is a level.", "TEXT")] = None,
    url: Url = None,
    key: Key = None,
    same_people_as: Annotated[
        str | None, typer.Option(help="Shares its privacy budget.", metavar="DATASET")
    ] = None,
) -> None:
    """Upload a table, and print its id. Options override what is detected."""
    with connected(url, key) as client:
        dataset = client.upload(
            source(file),
            name=name,
            sheet=sheet,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            header=header,
            dates=dates,
            missing=missing,
            not_missing=not_missing,
            value_labels=value_labels,
            same_people_as=same_people_as,
        )
        if not as_json:
            _describe(dataset, aside=True)
        print_made(dataset, dataset.id, as_json)


def datasets(
    id: Annotated[str | None, typer.Argument(help="Show this one's columns.")] = None,
    delete: Annotated[bool, typer.Option("--delete", help="Delete it. Its models stay.")] = False,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """List datasets, or show or delete one."""
    with connected(url, key) as client:
        if delete:
            if id is None:
                raise invalid("Name the dataset to delete.")
            client.delete_dataset(id)
        elif as_json:
            print_json(client.datasets() if id is None else client.dataset(id))
        elif id is not None:
            _describe(client.dataset(id), aside=False)
        else:
            print_table(
                [
                    {"id": d.id, "name": d.name, "rows": d.rows, "uploaded": d.created_at}
                    for d in client.datasets()
                ]
            )


def _describe(dataset: Dataset, *, aside: bool) -> None:
    note(f"{dataset.name}: {dataset.rows:,} rows and {len(dataset.columns):,} columns")
    print_table(list(map(_row, dataset.columns)), aside=aside)
    warn(dataset.warnings)


def _row(column: Column) -> dict[str, Any]:
    values = "" if column.min is None else cell((column.min, column.max))
    if column.levels:
        more = len(column.levels) - _MOST_LEVELS
        values = cell(column.levels[:_MOST_LEVELS]) + (f" and {more} more" if more > 0 else "")
    return {"column": column.name, "type": column.type, "missing": column.missing, "values": values}
