"""Commands that ask what is true of a version."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

from cohortsmith.client import Effects, Margins
from cohortsmith.commands.options import (
    AsJson,
    At,
    Control,
    Given,
    Many,
    Ref,
    Treated,
    intervention,
    names,
    pairs,
    several,
)
from cohortsmith.commands.output import note_privacy, print_json, print_table
from cohortsmith.commands.session import Key, Url, connected
from cohortsmith.spec.results import Effect, Margin

Outcomes = Annotated[Many, several("Default: all.")]
Times = Annotated[Many, several("Default: every visit, or the end of follow-up.", "6,12")]
Quantiles = Annotated[Many, several("Of the outcome.", "0.1,0.5")]
Among = Annotated[Many, several("Only those who would have had it unprompted.", "COLUMN=VALUE")]
Subjects = Annotated[
    str | None, typer.Option(help="Answer for these people: a file or a dataset's id.")
]
Level = Annotated[float, typer.Option(help="Of the intervals.")]


def effects(
    ref: Ref,
    treated: Treated = None,
    control: Control = None,
    measure: Annotated[
        str,
        typer.Option(
            help="difference, ratio, odds_ratio, quantile_difference, rmst_difference or "
            "hazard_ratio."
        ),
    ] = "difference",
    given: Given = None,
    at: At = None,
    outcomes: Outcomes = None,
    times: Times = None,
    quantiles: Quantiles = None,
    level: Level = 0.95,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
    among: Among = None,
    subjects: Subjects = None,
) -> None:
    """Show treatment effects, which are true of the version's samples."""
    with connected(url, key) as client:
        answer = client.effects(
            ref,
            treated=intervention(treated, "--treated"),
            control=intervention(control, "--control"),
            measure=measure,
            among=pairs(among, "--among"),
            subjects=subjects,
            **_scope(given, at, outcomes, times, quantiles, level),
        )
        shown = ("treated", "control", "measure", "quantile", "estimate")
        _print(answer, answer.effects, shown, level, as_json)


def margins(
    ref: Ref,
    do: Annotated[Many, several("One intervention. Default: each arm.", "COLUMN=VALUE")] = None,
    given: Given = None,
    at: At = None,
    outcomes: Outcomes = None,
    times: Times = None,
    quantiles: Quantiles = None,
    level: Level = 0.95,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
    among: Among = None,
    subjects: Subjects = None,
) -> None:
    """Show each outcome under each intervention: a dose-response curve, or risk over time."""
    with connected(url, key) as client:
        each = [intervention([text], "--do") or {} for text in do or []]
        scope = _scope(given, at, outcomes, times, quantiles, level)
        answer = client.margins(
            ref, do=each or None, among=pairs(among, "--among"), subjects=subjects, **scope
        )
        _print(answer, answer.margins, ("do", "quantiles", "mean"), level, as_json)


def _scope(
    given: str | None, at: Many, outcomes: Many, times: Many, quantiles: Many, level: float
) -> dict[str, Any]:
    lists = {"outcomes": names(outcomes), "times": names(times), "quantiles": names(quantiles)}
    return {"given": given, "at": pairs(at, "--at"), "level": level, **lists}


def _print(
    answer: Effects | Margins,
    entries: Sequence[Effect | Margin],
    shown: Sequence[str],
    level: float,
    as_json: bool,
) -> None:
    note_privacy(answer.privacy_scope, answer.privacy_statement, answer.warnings)
    if as_json:
        print_json(answer)
        return
    print_table(
        [
            {
                "outcome": e.outcome if e.outcome_level is None else {e.outcome: e.outcome_level},
                "time": e.time,
                **{name: getattr(e, name) for name in shown},
                f"{100 * level:g}% interval": e.interval,
                "mc_error": e.mc_error,
                "doubly robust": _checked(e),
                "note": "extrapolated" if e.extrapolated else None,
            }
            for e in entries
        ]
    )


def _checked(entry: Effect | Margin) -> float | None:
    return (
        entry.doubly_robust.estimate if isinstance(entry, Effect) and entry.doubly_robust else None
    )
