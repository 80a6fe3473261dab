"""The command that streams predictions for the user's own subjects."""

import sys
from typing import Annotated, Any

import typer

from cohortsmith.client.streams import ENDINGS
from cohortsmith.commands.analysis import Outcomes, Quantiles, Times
from cohortsmith.commands.options import Ref, document, names
from cohortsmith.commands.output import note_privacy
from cohortsmith.commands.sampling import standard_output
from cohortsmith.commands.session import Key, Url, connected


def predict(
    ref: Ref,
    subjects: Annotated[str, typer.Argument(help="Baseline covariates: a file or a dataset's id.")],
    output: Annotated[str, typer.Option("--output", "-o", help="A file, or -.")] = "-",
    format: Annotated[
        str | None, typer.Option(help=f"{', '.join(ENDINGS)}. Default: by the suffix.")
    ] = None,
    potential_outcomes: Annotated[
        str | None,
        typer.Option(help="Interventions by name. Default: each arm.", metavar="JSON|FILE"),
    ] = None,
    outcomes: Outcomes = None,
    times: Times = None,
    quantiles: Quantiles = None,
    url: Url = None,
    key: Key = None,
) -> None:
    """Predict your own subjects' outcomes under each intervention."""
    printing = output == "-"
    with connected(url, key, progress=False if printing else None) as client:
        asked = {"outcomes": outcomes, "times": times, "quantiles": quantiles}
        lists: dict[str, Any] = {name: names(texts) for name, texts in asked.items()}
        written = client.download_predictions(
            ref,
            subjects,
            standard_output(format, None) if printing else output,
            format=format,
            potential_outcomes=document(potential_outcomes, "--potential-outcomes"),
            **lists,
        )
        sys.stdout.flush()
        note_privacy(written.privacy_scope, written.privacy_statement, written.warnings)
