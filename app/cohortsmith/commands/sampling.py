"""The command that streams a cohort."""

import codecs
import io
import os
import sys
from functools import partial
from pathlib import Path
from typing import IO, Annotated, Any, cast

import typer

from cohortsmith.client.files import File
from cohortsmith.client.progress import printable
from cohortsmith.client.streams import ENDINGS, TEXT_FORMATS
from cohortsmith.commands.options import (
    At,
    Given,
    Many,
    Seed,
    document,
    intervention,
    invalid,
    names,
    pairs,
    several,
)
from cohortsmith.commands.output import note, note_privacy, print_json
from cohortsmith.commands.session import Key, Url, connected
from cohortsmith.spec.tables import ALL_TABLES


def sample(
    ref: Annotated[str, typer.Argument(help="NAME, NAME@3, NAME@ALIAS or benchmarks/NAME.")],
    n: Annotated[int, typer.Option("--n", "-n", help="Subjects.")] = 1000,
    seed: Seed = None,
    offset: Annotated[int, typer.Option(help="Subjects to skip.")] = 0,
    output: Annotated[
        str, typer.Option("--output", "-o", help="A file, a folder for every table, or -.")
    ] = "-",
    format: Annotated[
        str | None, typer.Option(help=f"{', '.join(ENDINGS)}. Default: by the suffix.")
    ] = None,
    do: Annotated[Many, several("Also COLUMN.rule=EXPRESSION.", "COLUMN=VALUE")] = None,
    given: Given = None,
    at: At = None,
    potential_outcomes: Annotated[
        str | None, typer.Option(help="Interventions by name.", metavar="JSON|FILE")
    ] = None,
    extras: Annotated[Many, several("propensity, conditional_means.")] = None,
    columns: Annotated[Many, several("A subset to return.")] = None,
    censoring: Annotated[bool, typer.Option(help="Dropout and missing outcomes.")] = True,
    parameters: Annotated[Many, several("A benchmark's parameter.", "NAME=VALUE")] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print rows as NDJSON; with --output, a record of them.")
    ] = False,
    url: Url = None,
    key: Key = None,
    table: Annotated[
        str | None, typer.Option(help="A linked table, or * for all: a zip, or a folder of them.")
    ] = None,
) -> None:
    """Stream a synthetic cohort."""
    printing = output == "-"
    # A bar would mix with the rows, even those that a pipe passes on to the terminal.
    with connected(url, key, progress=False if printing else None) as client:
        if printing and as_json and format not in (None, "ndjson"):
            raise invalid(f"--json prints NDJSON. Leave it out for {format}, or add --output.")
        format = "ndjson" if printing and as_json else format
        if printing:
            write = partial(client.download, ref, standard_output(format, table))
        elif _is_folder(output, table):
            write = partial(client.download_tables, ref, output)
        else:
            write = partial(client.download, ref, output)
        written = write(
            format=format,
            n=n,
            seed=seed,
            offset=offset,
            do=intervention(do, "--do"),
            given=given,
            at=pairs(at, "--at"),
            potential_outcomes=document(potential_outcomes, "--potential-outcomes"),
            extras=names(extras),
            columns=names(columns),
            censoring=censoring,
            table=table,
            parameters=pairs(parameters, "--parameters"),
        )
        sys.stdout.flush()
        note_privacy(written.privacy_scope, written.privacy_statement, written.warnings)
        if as_json and not printing:
            print_json(written)
        elif seed is None or not printing:
            note(f"{n:,} subjects from {written.model}, with --seed {written.seed}.")


def _is_folder(output: str, table: str | None) -> bool:
    is_evident = output.endswith(os.sep) or Path(output).is_dir()
    is_new = not (Path(output).suffix or Path(output).exists())
    return is_evident if table is None else table == ALL_TABLES and (is_evident or is_new)


def standard_output(format: str | None, table: str | None) -> File:
    if not sys.stdout.isatty():
        return sys.stdout.buffer
    if table == ALL_TABLES:
        raise invalid("A zip is not text. Add --output FILE.zip or a folder, or pipe it.")
    if format in ENDINGS and format not in TEXT_FORMATS:
        raise invalid(f"{format} is not text. Add --output FILE, or pipe it.")
    return cast(IO[bytes], _Screen())


class _Screen(io.RawIOBase):
    """Shows rows on a terminal, with their control characters spelled out."""

    def __init__(self) -> None:
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def write(self, data: Any) -> int:
        sys.stdout.write("\n".join(map(printable, self._decoder.decode(data).split("\n"))))
        return len(data)
