"""Reads a request's fields from the query string, so that one URL can name one dataset."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

from fastapi import Request
from pydantic import BaseModel, ValidationError

from cohortsmith.api.problems import invalid_request
from cohortsmith.errors import Faults

Fields = TypeVar("Fields", bound=BaseModel)

_LISTS = ("columns", "extras", "quantiles", "times", "outcomes")
# How many dotted names follow each; the last is a column's name, which may itself hold dots.
_MAPS = {"do": 1, "at": 1, "among": 1, "treated": 1, "control": 1, "potential_outcomes": 2}


def part_of(request: Request) -> str:
    """Where faults in the request's fields are said to be."""
    return "query" if request.method == "GET" else "body"


def from_query(
    kind: type[Fields], request: Request, body: Fields | None = None, *, skip: Collection[str] = ()
) -> Fields:
    """The fields of the query, joined with those of the body if there is one."""
    pairs = [(key, value) for key, value in request.query_params.multi_items() if key not in skip]
    if body is not None and not pairs:
        return body
    return validated(
        kind, pairs, {name: getattr(body, name) for name in body.model_fields_set} if body else {}
    )


def validated(
    kind: type[Fields], pairs: Iterable[tuple[str, str]], from_body: dict[str, Any]
) -> Fields:
    grouped: dict[str, list[str]] = defaultdict(list)
    for key, value in pairs:
        grouped[key].append(value)
    faults, fields = Faults("invalid_request"), dict[str, Any]()
    for key, values in grouped.items():
        head = key.partition(".")[0]
        if head in from_body:
            faults.add(["query", key], f"`{head}` is in both the query and the body. Give it once.")
        elif head in _MAPS:
            *path, column = key.split(".", _MAPS[head])
            if len(path) < _MAPS[head]:
                faults.add(
                    ["query", key],
                    f"Write `{head}` as {head}.{'NAME.' * (_MAPS[head] - 1)}COLUMN=VALUE.",
                )
                continue
            target = fields
            for name in path:
                target = target.setdefault(name, {})
            if column.removesuffix(".rule") in target:
                faults.add(["query", key], f"`{key}` has both a value and a rule. Give one.")
            setting = values[0] if len(values) == 1 else values
            target[column.removesuffix(".rule")] = (
                {"rule": setting} if column.endswith(".rule") else setting
            )
        elif key not in _LISTS and len(values) > 1:
            faults.add(["query", key], f"`{key}` is given {len(values)} times. Give it once.")
        else:
            fields[key] = values if key in _LISTS else values[0]
    faults.raise_any()
    try:
        return kind.model_validate(fields | from_body)
    except ValidationError as error:
        raise invalid_request(error.errors(), "query") from None


def documented(kind: type[BaseModel]) -> dict[str, Any]:
    """The OpenAPI parameters of a route that reads `kind` from the query."""
    parameters = []
    for name, schema in kind.model_json_schema()["properties"].items():
        if name in _MAPS:
            # A free-form object, since OpenAPI has no style for dotted keys.
            example = f"{name}.{'NAME.' * (_MAPS[name] - 1)}COLUMN"
            schema = {
                "type": "object",
                "additionalProperties": {"type": "string"},
                "default": {},
                "description": f"Keys such as `{example}`.",
            }
        parameters.append(
            {
                "name": name,
                "in": "query",
                "schema": schema,
                "description": schema.get("description", ""),
            }
        )
    return {"parameters": parameters}
