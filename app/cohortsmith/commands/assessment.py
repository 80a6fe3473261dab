"""Commands that judge a version, and plan a trial with it."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cohortsmith.client import Power
from cohortsmith.commands.options import (
    AsJson,
    At,
    Control,
    Given,
    Many,
    NoWait,
    Ref,
    Seed,
    Timeout,
    Treated,
    intervention,
    names,
    numbers,
    pairs,
    several,
)
from cohortsmith.commands.output import note, print_json, print_made, print_table, warn
from cohortsmith.commands.session import Exit, Key, Url, connected, finished


def report(
    ref: Ref,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the page, with its plots, here.")
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 8 if a score is flagged or a part missing.")
    ] = False,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """Show how a version's cohorts compare with the real rows."""
    with connected(url, key) as client:
        found = client.report(ref)
        if output is not None:
            client.download_report(found["model"], output)
        flagged = [score for score in found["scores"] if score["verdict"] == "flagged"]
        if as_json:
            print_json(found)
        elif output is None:
            shown = ("synthetic", "real", "verdict", "reading")
            print_table([{"score": s["title"]} | {k: s[k] for k in shown} for s in found["scores"]])
        for score in flagged:
            note(f"flagged: {score['title']}. {score['reading']}")
        for entry in found["omitted"] + found["warnings"]:
            note(f"warning: {entry['detail']}")
    if check and (flagged or found["omitted"]):
        raise typer.Exit(Exit.FLAGGED)


def power(
    ref: Ref,
    n: Annotated[list[str], typer.Option("--n", "-n", help="Trials' sizes.", metavar="100,200")],
    replicates: Annotated[int | None, typer.Option(help="Trials of each size.")] = None,
    alpha: Annotated[float | None, typer.Option(help="Two-sided. Default: 0.05.")] = None,
    analysis: Annotated[str, typer.Option(help="unadjusted or adjusted.")] = "unadjusted",
    covariates: Annotated[Many, several("To adjust for. Default: all before treatment.")] = None,
    allocation: Annotated[Many, several("Of treated and of control.", "SIDE=WEIGHT")] = None,
    outcome: Annotated[str | None, typer.Option(help="Default: the event, or the one.")] = None,
    treated: Treated = None,
    control: Control = None,
    time: Annotated[str | None, typer.Option(help="Default: the last.")] = None,
    summary: Annotated[
        str | None, typer.Option(help="Of a repeated outcome: at_time or mean.")
    ] = None,
    given: Given = None,
    at: At = None,
    seed: Seed = None,
    no_wait: NoWait = False,
    timeout: Timeout = None,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """Simulate randomised trials from a version, and show the power of each size."""
    with connected(url, key) as client:
        order: dict[str, Any] = {
            "n": names(n),
            "replicates": replicates,
            "alpha": alpha,
            "analysis": analysis,
            "allocation": numbers(allocation, "--allocation"),
            "covariates": names(covariates),
            "outcome": outcome,
            "treated": intervention(treated, "--treated"),
            "control": intervention(control, "--control"),
            "time": time,
            "summary": summary,
            "given": given,
            "at": pairs(at, "--at"),
            "seed": seed,
        }
        job = client.start_power(ref, **order)
        if no_wait:
            print_made(job, job.id, as_json)
            return
        answer = Power.model_validate(finished(client, job, timeout).result)
        warn(answer.warnings)
        if as_json:
            print_json(answer)
        else:
            note(f"{answer.model}: {answer.test} of {answer.outcome}")
            print_table([dict(estimate) for estimate in answer.power])
