"""What the commands that take several files of one trial share."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from cohortsmith.client import ApiError, Client, Suggestion
from cohortsmith.commands.datasets import source
from cohortsmith.commands.options import invalid
from cohortsmith.commands.output import note, warn
from cohortsmith.errors import Notice, listing

MoreData = Annotated[
    list[str] | None, typer.Argument(help="Further tables of the same trial.", show_default=False)
]


def dataset_of(client: Client, data: str, *, is_one_of_several: bool = False) -> str:
    """A file is uploaded, and what reading it found is not left unsaid."""
    id = client.dataset_id(source(data))
    if id != data:
        prefix = f"{data}: " if is_one_of_several else ""
        warn(Notice(code=w.code, detail=prefix + w.detail) for w in client.dataset(id).warnings)
    return id


def datasets_of(client: Client, data: Sequence[str]) -> dict[str, str]:
    """The id of each, by how it was given."""
    files = [Path(each).resolve() for each in data]
    if twice := [each for each, file in zip(data, files, strict=True) if files.count(file) > 1]:
        raise invalid(f"{twice[-1]} is given twice. Give each table once.")
    ids = {}
    for each in data:
        try:
            ids[each] = dataset_of(client, each, is_one_of_several=len(data) > 1)
        except ApiError:
            if len(data) > 1:
                note(f"cohortsmith: {each} was not accepted.")
            raise
    return ids


def with_ids(study: Mapping[str, Any], ids: Mapping[str, str]) -> dict[str, Any]:
    """In a study's `tables`, a `dataset` may name one of the files, with or without its suffix."""
    if not isinstance(tables := study.get("tables"), dict):
        return dict(study)

    def resolved(table: Any) -> Any:
        if not isinstance(table, dict) or str(name := table.get("dataset")).startswith("ds_"):
            return table
        named = [id for given, id in ids.items() if name in _spellings(given)]
        if len(found := [ids[name]] if name in list(ids) else named) != 1:
            raise invalid(f"--study has the dataset {name!r}. Name one of {listing(ids)}.")
        return table | {"dataset": found[0]}

    return dict(study) | {"tables": {name: resolved(table) for name, table in tables.items()}}


def _spellings(file: str) -> tuple[str, ...]:
    name = Path(file).name
    return name, Path(name).stem, name.partition(".")[0]


def note_reasons(suggestion: Suggestion, *, only_for_review: bool = False) -> None:
    for reason in suggestion.reasons:
        if reason.needs_review or not only_for_review:
            note(f"{reason.field}{' (review)' if reason.needs_review else ''}: {reason.detail}")


def endpoints_of(study: Mapping[str, Any]) -> list[str]:
    event = study.get("event")
    return [*study.get("outcomes", []), *([event["status"]] if event else [])]


def note_roles(study: Mapping[str, Any]) -> None:
    """What a suggestion chose, for those who did not see it."""
    roles = {
        "treatment": study["treatments"],
        "endpoint": endpoints_of(study),
        "covariates": study.get("covariates", []),
    }
    for role, names in roles.items():
        note(f"{role}: {', '.join(names) or 'none'}")
