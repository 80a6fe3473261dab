"""Results go to standard output, and everything else to standard error."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from cohortsmith.client.progress import printable
from cohortsmith.errors import Notice


def note(message: str) -> None:
    print(printable(message), file=sys.stderr)


def warn(warnings: Iterable[Notice]) -> None:
    for warning in warnings:
        note(f"warning: {warning.detail}")


def note_privacy(scope: str | None, statement: str | None, warnings: Iterable[Notice] = ()) -> None:
    """The warnings, and what is protected if anything is. A warning may be that very sentence."""
    warn(warning for warning in warnings if warning.detail != statement)
    if statement and scope != "none":
        note(f"privacy scope {scope}: {statement}")


def print_json(answer: object) -> None:
    print(json.dumps(to_jsonable_python(answer), indent=2))


def print_made(answer: object, name: str, as_json: bool) -> None:
    """The id or ref alone, so that `$(…)` can take it."""
    if as_json:
        print_json(answer)
    else:
        print(printable(name))


def print_table(rows: Sequence[Mapping[str, Any]], *, aside: bool = False) -> None:
    """Columns without a value are left out. Off a terminal, each row stays on one line."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    if not rows:
        note("There are none.")
        return
    stream = sys.stderr if aside else sys.stdout
    console = Console(file=stream, width=None if stream.isatty() else 100_000)
    rule = box.SIMPLE_HEAD if stream.isatty() else None
    table = Table(box=rule, show_edge=False, pad_edge=False)
    shown = [name for name in rows[0] if any(cell(row[name]) for row in rows)]
    for name in shown:
        numeric = all(isinstance(row[name], int | float | None) for row in rows)
        table.add_column(Text(cell(name)), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell(row[name])) for name in shown))
    with console.capture() as captured:
        console.print(table)
    print(*(line.rstrip() for line in captured.get().splitlines()), sep="\n", file=stream)


def cell(value: object) -> str:
    match value:
        case None:
            return ""
        case float():
            return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
        case datetime():
            return f"{value.astimezone():%Y-%m-%d %H:%M}"
        case tuple():
            return " to ".join(map(cell, value))
        case list():
            return ", ".join(map(cell, value))
        case BaseModel():
            return cell(dict(value))
        case dict():
            return ", ".join(f"{cell(k)}={cell(v)}" for k, v in value.items() if cell(v))
    return printable(value)
