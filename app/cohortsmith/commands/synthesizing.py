"""The command that goes from a trial's files to synthetic ones."""

import json
import secrets
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain, count
from pathlib import Path
from typing import Annotated, Any

import typer

from cohortsmith.client import ApiError, Client, Job, Suggestion, Version
from cohortsmith.client.errors import UnreachableError
from cohortsmith.client.files import writable
from cohortsmith.client.progress import printable
from cohortsmith.client.streams import ENDINGS
from cohortsmith.client.transport import stated
from cohortsmith.commands.embedded import HAS_SERVER, NO_SERVER, embedded_server, is_serving
from cohortsmith.commands.fitting import Effect, Measure, chosen_margins, study_fields
from cohortsmith.commands.options import AsJson, Many, Seed, document, invalid, names, several
from cohortsmith.commands.output import note, print_json, warn
from cohortsmith.commands.session import Key, Url, connected, explained, finished
from cohortsmith.commands.targets import Target, check_folder, plan_targets
from cohortsmith.commands.trial import datasets_of, endpoints_of, note_reasons, note_roles, with_ids
from cohortsmith.errors import Notice
from cohortsmith.spec.tables import MAIN_TABLE, table_name

_TOO_MUCH_FOR_FORMAT = ("format_cannot_hold", "too_large_for_format")


def synthesize(
    files: Annotated[
        list[Path],
        typer.Argument(help="The trial's tables, in any order.", exists=True, dir_okay=False),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", help="The folder to write to.")],
    n: Annotated[
        int | None, typer.Option("--n", "-n", min=1, help="Subjects. Default: as many as are real.")
    ] = None,
    seed: Seed = None,
    treatments: Annotated[Many, several("Needed where the tables do not say.")] = None,
    outcomes: Annotated[Many, several("Settles the outcomes.")] = None,
    covariates: Annotated[Many, several("Settles the covariates.")] = None,
    subject: Annotated[str | None, typer.Option(help="The column of subjects' ids.")] = None,
    study: Annotated[
        str | None, typer.Option(help="Any settled fields of the study.", metavar="JSON|FILE")
    ] = None,
    effect: Effect = None,
    measure: Measure = "difference",
    format: Annotated[
        str | None, typer.Option(help=f"{', '.join(ENDINGS)}. Default: each input's own.")
    ] = None,
    model: Annotated[
        str | None, typer.Option(help="Its name on a running server. Default: a new one.")
    ] = None,
    training: Annotated[
        str | None, typer.Option(help="Never needed for a good fit.", metavar="JSON|FILE")
    ] = None,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """Write a synthetic copy of a trial's files, with its report. It needs no running server."""
    with explained():
        chosen = {
            "treatments": names(treatments),
            "outcomes": names(outcomes),
            "covariates": names(covariates),
            "subject": subject,
        }
        settled, margins = study_fields(study) | stated(chosen), chosen_margins(effect, measure)
        fit: dict[str, Any] = {"seed": seed, "training": document(training, "--training") or None}
        if format not in (None, *ENDINGS):
            raise invalid(f"--format takes one of {', '.join(ENDINGS)}.")
        check_folder(out, files)
        out.mkdir(parents=True, exist_ok=True)
    with _server(url, key, automatic_reports=not margins) as (client, is_embedded):

        def made(job: Job) -> Version:
            ended = client.wait(job) if is_embedded else finished(client, job, None)
            return client.version((ended.result or {})["model"])

        # `./` keeps a file that is called `-`, or like an id, a file.
        ids = datasets_of(
            client, [str(f) if f.suffix or f.is_absolute() else f"./{f}" for f in files]
        )
        suggestion = _suggestion(client, ids, with_ids(settled, ids), margins)
        inputs = {id: Path(file) for file, id in ids.items()}
        tables = _datasets_by_table(suggestion, inputs)
        name = model or _unused_name(client, next(iter(tables)))
        version = made(client.start_fit(suggestion.dataset, name, **suggestion.study, **fit))
        if margins:
            version = made(client.start_derive(version, margin=margins, seed=seed))
        warn(version.warnings)
        asked = {
            "n": n or version.lineage["subjects_used"],
            "seed": secrets.randbits(32) if seed is None else seed,
        }
        sources = {table: (inputs[id], client.dataset(id)) for table, id in tables.items()}
        written = {
            table: _write(
                client, version, out, target, asked | {"table": table if len(tables) > 1 else None}
            )
            for table, target in plan_targets(sources, format).items()
        }
        beside = _write_beside(client, version, out, _portable(suggestion, inputs), written, study)
        kept = "" if is_embedded else f" The server keeps the uploads, and the model {version.ref}."
        note(f"{asked['n']:,} synthetic subjects, with --seed {asked['seed']}.{kept}")
        if as_json:
            ref = None if is_embedded else version.ref
            print_json(
                {"model": ref, **asked, "tables": written, **beside, "warnings": version.warnings}
            )
        else:
            print(*map(printable, [*written.values(), *beside.values()]), sep="\n")


@contextmanager
def _server(
    url: str | None, key: str | None, *, automatic_reports: bool
) -> Iterator[tuple[Client, bool]]:
    """A client, and whether its server is embedded. One that --url names must answer."""
    with explained(), ExitStack() as stack:
        if is_embedded := url is None and not is_serving(url):
            if not HAS_SERVER:
                raise UnreachableError("server_unreachable", f"No server answers. {NO_SERVER}")
            note("No server is running, so one is started for this command. It keeps nothing.")
            url, key = stack.enter_context(embedded_server(automatic_reports=automatic_reports))
        yield stack.enter_context(connected(url, key)), is_embedded


def _suggestion(
    client: Client, ids: Mapping[str, str], settled: dict[str, Any], margins: Mapping[str, Any]
) -> Suggestion:
    """An outcome that is given an effect is settled by that."""
    suggestion = client.suggest([*ids.values()], **settled)
    if margins.keys() - endpoints_of(suggestion.study) and not settled.keys() & {
        "outcomes",
        "event",
    }:
        suggestion = client.suggest([*ids.values()], **settled, outcomes=list(margins))
    if unknown := margins.keys() - endpoints_of(suggestion.study):
        raise invalid(f"--effect names {unknown.pop()!r}, which is not among the settled outcomes.")
    note_roles(suggestion.study)
    note_reasons(suggestion, only_for_review=True)
    return suggestion


def _datasets_by_table(suggestion: Suggestion, inputs: Mapping[str, Path]) -> dict[str, str]:
    linked = {name: each["dataset"] for name, each in suggestion.study.get("tables", {}).items()}
    if foreign := [name for name, id in linked.items() if id not in inputs]:
        raise invalid(f"In --study, give the table {foreign[0]!r} one of the files as `dataset`.")
    main = (
        suggestion.study.get("table") or table_name(inputs[suggestion.dataset].name) or MAIN_TABLE
    )
    return {main: suggestion.dataset} | linked


def _unused_name(client: Client, stem: str) -> str:
    """A new version of someone's model would change what its name means to them."""
    taken = {model.name for model in client.models()}
    choices = chain([stem], (f"{stem[:56]}-{number}" for number in count(2)))
    return next(name for name in choices if name not in taken)


def _write(
    client: Client, version: Version, folder: Path, target: Target, asked: Mapping[str, Any]
) -> Path:
    try:
        written = client.download(version, folder / target.name, format=target.format, **asked)
    except ApiError as error:
        if error.code not in _TOO_MUCH_FOR_FORMAT or target.format == "parquet":
            raise
        instead = Target(target.stem, "parquet", f"it is parquet. {error.detail.rstrip('.')}")
        return _write(client, version, folder, instead, asked)
    if target.change:
        note(f"warning: {target.name} differs from its input's format: {target.change}.")
    warn(Notice(code=w.code, detail=f"{target.name}: {w.detail}") for w in written.warnings)
    return folder / target.name


def _portable(suggestion: Suggestion, inputs: Mapping[str, Path]) -> dict[str, Any]:
    """With files in place of ids, so that --study takes it on any server."""
    files = [file.name for file in inputs.values()]
    named = {id: f.name if files.count(f.name) == 1 else str(f) for id, f in inputs.items()}
    tables = {
        name: table | {"dataset": named[table["dataset"]]}
        for name, table in suggestion.study.get("tables", {}).items()
    }
    return suggestion.study | ({"tables": tables} if tables else {})


def _write_beside(
    client: Client,
    version: Version,
    folder: Path,
    study: Mapping[str, Any],
    tables: Mapping[str, Path],
    given_study: str | None,
) -> dict[str, Path]:
    """The study and the report, under names that no table and no input has."""
    taken = {file.name.casefold() for file in tables.values()}

    def place(name: str) -> Path:
        file = folder / name
        is_given = given_study and file.exists() and file.resolve() == Path(given_study).resolve()
        return place(f"_{name}") if name in taken or is_given else file

    def save(name: str, document: Mapping[str, Any]) -> Path:
        with writable(file := place(name)) as opened:
            opened.write(json.dumps(document, indent=2).encode() + b"\n")
        return file

    written = {"study": save("study.json", study), "report": place("report.html")}
    report = client.report(version)
    client.download_report(version, written["report"])
    for score in (score for score in report["scores"] if score["verdict"] == "flagged"):
        note(f"flagged in the report: {score['title']}. {score['reading']}")
    return written | {"report_json": save("report.json", report)}
