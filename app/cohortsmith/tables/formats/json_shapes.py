"""Finds the rows in JSON whose outermost values are objects."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

from cohortsmith.errors import listing
from cohortsmith.tables.attributes import DATES_AS_TEXT
from cohortsmith.tables.formats.calendars import date_format
from cohortsmith.tables.options import Table, unreadable

Row = dict[str, Any]


def rows_of(first: list[Any], rest: Iterator[Any], table: Table) -> Iterator[Any]:
    """`first` has the file's first value, and its second if there is one."""
    if not first or not isinstance(top := first[0], dict):
        return chain(first, rest)
    if len(first) == 2:
        # Dataset-JSON's NDJSON form: a line that describes the columns, then a list for each row.
        described = isinstance(top.get("columns"), list) and isinstance(first[1], list)
        return _named(top, chain(first[1:], rest), table) if described else chain(first, rest)
    lists = {key: value for key, value in top.items() if isinstance(value, list)}
    for key in ("rows", "data"):
        if "columns" in lists and lists.get(key) and isinstance(lists[key][0], list):
            return _named(top, iter(lists[key]), table)
    tables = [key for key, value in lists.items() if value and isinstance(value[0], dict)]
    if len(tables) > 1:
        raise unreadable(f"The JSON holds the tables {listing(tables)}. Upload one at a time.")
    if tables:
        return iter(lists[tables[0]])
    if top and len(lists) == len(top):
        table.rows_have_keys = False
        return _from_columns(lists)
    if top and all(isinstance(value, dict) for value in top.values()):
        return _from_numbered(top)
    return iter(first)


def _named(top: Row, rows: Iterator[Any], table: Table) -> Iterator[Row]:
    """Rows that are lists, under `columns`: names, or objects with a `name` and a `label`."""
    table.rows_have_keys = False
    columns = [c if isinstance(c, dict) else {"name": c} for c in top["columns"]]
    names = [str(column.get("name")) for column in columns]
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise unreadable(f"`columns` names {repeated!r} more than once. Rename one of them.")
    for name, column in zip(names, columns, strict=True):
        if isinstance(label := column.get("label"), str) and label:
            table.labels[name] = label.encode().decode()
        if column.get("dataType") == "string":
            table.declared_text.add(name)
        if shown_as := date_format("xpt", str(column.get("displayFormat", ""))):
            table.date_formats[name] = shown_as
        elif column.get("dataType") in ("date", "datetime") and "targetDataType" not in column:
            table.date_formats[name] = DATES_AS_TEXT
    number = 0
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(names):
            raise unreadable(
                f"Row {number} is not a list of {len(names)} values, one for each of `columns`. "
                "Mend it."
            )
        yield dict(zip(names, row, strict=True))
    if "datasetJSONVersion" in top and top.get("records", str(number)) != str(number):
        raise unreadable(
            f"The file declares {top['records']!r} records but holds {number}. Export it again."
        )


def _from_columns(columns: dict[str, list[Any]]) -> Iterator[Row]:
    shortest, *_, longest = sorted([*columns] * 2, key=lambda key: len(columns[key]))
    if len(columns[shortest]) != len(columns[longest]):
        raise unreadable(
            f"Column {shortest!r} has {len(columns[shortest])} values, but {longest!r} has "
            f"{len(columns[longest])}. Give each a value for every row."
        )
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _from_numbered(outer: dict[str, Row]) -> Iterator[Row]:
    """Objects within an object. Whichever keys are numbers are those of rows."""
    inner = dict.fromkeys(chain(*outer.values()))
    outer_numbered, inner_numbered = (all(map(str.isdigit, keys)) for keys in (outer, inner))
    if outer_numbered == inner_numbered:
        raise unreadable(
            "The JSON's objects may be rows or columns. Upload a list with an object for each row."
        )
    if outer_numbered:
        return iter(outer.values())
    return ({name: column.get(row) for name, column in outer.items()} for row in inner)
