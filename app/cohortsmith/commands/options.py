"""Options that commands share, and how their text becomes a request's fields."""

import csv
import json
from pathlib import Path
from typing import Annotated, Any

import typer

from cohortsmith.client import ClientError

Ref = Annotated[str, typer.Argument(help="NAME, NAME@3 or NAME@ALIAS.", show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
NoWait = Annotated[bool, typer.Option("--no-wait", help="Print the job's id, and return.")]
Timeout = Annotated[
    float | None, typer.Option(min=0, help="Seconds to wait. After that the job goes on alone.")
]
Seed = Annotated[int | None, typer.Option(help="The same seed gives the same result.")]
Description = Annotated[str | None, typer.Option(help="Free text, kept with the version.")]
Given = Annotated[str | None, typer.Option(help="Eligibility, such as 'age >= 65'.")]
Many = list[str] | None


def several(help: str, metavar: str = "A,B") -> Any:
    return typer.Option(help=help, metavar=metavar)


At = Annotated[Many, several("Fixes a modifier.", "COLUMN=VALUE")]
Treated = Annotated[Many, several("Default: what is not the reference.", "COLUMN=VALUE")]
Control = Annotated[Many, several("Default: the reference.", "COLUMN=VALUE")]


def invalid(message: str) -> ClientError:
    return ClientError("invalid_option", message)


def names(texts: Many) -> list[str] | None:
    """Each text is a line of CSV, so a name that holds a comma goes in double quotes."""
    try:
        rows = [next(csv.reader([text], skipinitialspace=True), []) for text in texts or []]
    except csv.Error:
        raise invalid("Put a name that holds a line break in double quotes.") from None
    return [name for row in rows for name in row] if texts else None


def number(text: Any, option: str) -> Any:
    """What was given as JSON is left for the server to check."""
    try:
        return float(text) if isinstance(text, str) else text
    except ValueError:
        raise invalid(f"{option} needs a number, not {text!r}.") from None


def document(text: str | None, option: str) -> dict[str, Any]:
    """A JSON object, or the path of a file that holds one."""
    if text is None:
        return {}
    found = _json(text if text.lstrip().startswith(("{", "[")) else Path(text).read_bytes(), option)
    if not isinstance(found, dict):
        raise invalid(f"{option} needs a JSON object, in braces.")
    return found


def pairs(texts: Many, option: str) -> dict[str, Any] | None:
    """Each text is NAME=VALUE or a JSON object. A value in brackets or braces is JSON too."""
    found: dict[str, Any] = {}
    for text in texts or []:
        name, equals, value = text.partition("=")
        if text.startswith("{"):
            new = document(text, option)
        elif equals:
            new = {name: _json(value, option) if value.startswith(("[", "{")) else value}
        else:
            raise invalid(f"Write {option} as NAME=VALUE, not {text!r}.")
        if twice := found.keys() & new.keys():
            raise invalid(f"{option} names {twice.pop()!r} twice. Name it once.")
        found |= new
    return found or None


def numbers(texts: Many, option: str) -> dict[str, Any] | None:
    found = pairs(texts, option)
    return found and {name: number(value, option) for name, value in found.items()}


def intervention(texts: Many, option: str) -> dict[str, Any] | None:
    """As in a URL, COLUMN.rule=EXPRESSION is a rule."""
    found = pairs(texts, option)
    return found and {
        name.removesuffix(".rule"): {"rule": value} if name.endswith(".rule") else value
        for name, value in found.items()
    }


def _json(text: str | bytes, option: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise invalid(f"{option} is not valid JSON: {error}.") from None
