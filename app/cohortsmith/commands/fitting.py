"""Commands that make versions."""

from typing import Annotated, Any

import typer

from cohortsmith.client import Client, Job
from cohortsmith.client.client import ONE_PRIVATE_TABLE
from cohortsmith.client.transport import stated
from cohortsmith.commands.options import (
    AsJson,
    Description,
    Many,
    NoWait,
    Ref,
    Seed,
    Timeout,
    document,
    invalid,
    names,
    numbers,
    pairs,
    several,
)
from cohortsmith.commands.output import note_privacy, print_made
from cohortsmith.commands.privacy import Delta, Domain, Draft, Epsilon, Generator, requested
from cohortsmith.commands.session import Key, Url, connected, finished
from cohortsmith.commands.trial import MoreData, dataset_of, datasets_of, note_roles, with_ids

Data = Annotated[str, typer.Argument(help="A dataset's id, a file, or - for standard input.")]
Effect = Annotated[Many, several("Against the reference arm.", "OUTCOME=VALUE")]
Measure = Annotated[
    str, typer.Option(help="Of --effect: difference, ratio, odds_ratio or hazard_ratio.")
]


def _json(help: str) -> Any:
    return typer.Option(help=help, metavar="JSON|FILE")


def fit(
    data: Data,
    model: Annotated[str, typer.Option(help="The name that gets a new version.")],
    more: MoreData = None,
    treatments: Annotated[Many, several("Arms or doses.")] = None,
    outcomes: Annotated[Many, several("Optional beside an event or others.")] = None,
    covariates: Annotated[Many, several("They should hold every confounder.")] = None,
    modifiers: Annotated[Many, several("Covariates that the effect may depend on.")] = None,
    early_treatments: Annotated[Many, several("Those that come before the covariates.")] = None,
    baseline: Annotated[Many, several("Covariates fixed before any treatment.")] = None,
    subject: Annotated[str | None, typer.Option(help="The column of subjects' ids.")] = None,
    visit: Annotated[str | None, typer.Option(help="The column of visits' times.")] = None,
    visits: Annotated[Many, several("A schedule for irregular times.", "0,6,12")] = None,
    treatment_starts: Annotated[
        str | None, typer.Option(help="The first visit that treatment can affect.", metavar="VISIT")
    ] = None,
    event_status: Annotated[str | None, typer.Option(help="The event's status column.")] = None,
    event_value: Annotated[str | None, typer.Option(help="The status that means it.")] = None,
    event_time: Annotated[str | None, typer.Option(help="The column of its time.")] = None,
    event_competing: Annotated[Many, several("Statuses of competing events.")] = None,
    event_entry: Annotated[str | None, typer.Option(help="The column of entry times.")] = None,
    cluster: Annotated[str | None, typer.Option(help="Groups randomised together.")] = None,
    reference: Annotated[Many, several("A column's reference level.", "COLUMN=LEVEL")] = None,
    types: Annotated[Many, several("Overrides a detected type.", "COLUMN=TYPE")] = None,
    where: Annotated[str | None, typer.Option(help="Selects the rows to use.")] = None,
    study: Annotated[str | None, _json("A whole study, which other options override.")] = None,
    training: Annotated[str | None, _json("Never needed for a good fit.")] = None,
    epsilon: Epsilon = None,
    delta: Delta = None,
    domain: Domain = None,
    generator: Generator = None,
    seed: Seed = None,
    description: Description = None,
    no_wait: NoWait = False,
    timeout: Timeout = None,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
    others: Annotated[Many, several("Come back with no causal role.", "A,B|all")] = None,
    find_rules: Annotated[
        bool | None, typer.Option(help="Look for rules in the rows, as is the default.")
    ] = None,
    keep_rule: Annotated[Many, several("Declares a rule. Repeat for more.", "EXPRESSION")] = None,
    ignore_rules_in: Annotated[Many, several("Columns in which no rule is sought.")] = None,
    draft: Draft = None,
) -> None:
    """Fit a model, and print the new version's ref. With several tables, the rest is suggested."""
    with connected(url, key) as client:
        fields = study_fields(study)
        rules = stated(
            {"find": find_rules, "keep": keep_rule or None, "ignore": names(ignore_rules_in)}
        )
        if rules and isinstance(fields.get("rules"), dict):
            rules = fields["rules"] | rules
        event = {
            "status": event_status,
            "value": event_value,
            "time": event_time,
            "competing": names(event_competing),
            "entry": event_entry,
        }
        chosen = {
            "treatments": names(treatments),
            "outcomes": names(outcomes),
            "covariates": names(covariates),
            "modifiers": names(modifiers),
            "early_treatments": names(early_treatments),
            "baseline": names(baseline),
            "subject": subject,
            "visit": visit,
            "visits": names(visits),
            "treatment_starts": treatment_starts,
            "event": stated(event) or None,
            "cluster": cluster,
            "reference": pairs(reference, "--reference"),
            "types": pairs(types, "--types"),
            "where": where,
            "others": "all" if others == ["all"] else names(others),
            "rules": rules or None,
            "training": document(training, "--training") or None,
            "privacy": requested(epsilon, delta, domain, generator),
            "seed": seed,
            "description": description,
            "draft": draft,
        }
        fields |= stated(chosen)
        if more and fields.get("privacy"):
            raise invalid(ONE_PRIVATE_TABLE)
        ids = datasets_of(client, [data, *(more or [])])
        job = client.start_fit(
            [*ids.values()] if more else ids[data], model, **with_ids(fields, ids)
        )
        if more:
            note_roles(job.request["study"])
        _print_version(client, job, no_wait, timeout, as_json)


def derive(
    ref: Ref,
    model: Annotated[str | None, typer.Option(help="Default: the parent's name.")] = None,
    effect: Effect = None,
    measure: Measure = "difference",
    margin: Annotated[str | None, _json("Margins by outcome, as the API takes them.")] = None,
    randomize: Annotated[Many, several("An arm's probability.", "ARM=SHARE")] = None,
    treatment: Annotated[
        str | None, typer.Option(help="For --effect and --randomize, if there are several.")
    ] = None,
    assignment_strength: Annotated[
        float | None, typer.Option(help="0 ignores the covariates; 1 is as fitted.")
    ] = None,
    dependence_strength: Annotated[
        float | None, typer.Option(help="Of outcomes on covariates, from 0 to 1 (as fitted).")
    ] = None,
    correlations: Annotated[Many, several("With the outcome.", "COVARIATE=VALUE")] = None,
    population: Annotated[
        str | None, typer.Option(help="A dataset's id or a file, to learn covariates from.")
    ] = None,
    epsilon: Epsilon = None,
    delta: Delta = None,
    domain: Domain = None,
    generator: Generator = None,
    seed: Seed = None,
    description: Description = None,
    no_wait: NoWait = False,
    timeout: Timeout = None,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
    draft: Draft = None,
) -> None:
    """Set an effect or replace another part of a version, and print the new version's ref."""
    with connected(url, key) as client:
        margins = document(margin, "--margin")
        for outcome, chosen in chosen_margins(effect, measure, treatment).items():
            if outcome in margins:
                raise invalid(f"Both --effect and --margin name {outcome!r}. Use one.")
            margins[outcome] = chosen
        assignment = {
            "randomize": numbers(randomize, "--randomize"),
            "treatment": treatment if randomize else None,
            "strength": assignment_strength,
        }
        dependence = {
            "correlations": numbers(correlations, "--correlations"),
            "strength": dependence_strength,
        }
        privacy = requested(epsilon, delta, domain, generator)
        job = client.start_derive(
            ref,
            model=model,
            margin=margins,
            assignment=stated(assignment) or None,
            dependence=stated(dependence) or None,
            population={"dataset": dataset_of(client, population)} if population else None,
            privacy=privacy,
            seed=seed,
            description=description,
            draft=draft,
        )
        _print_version(client, job, no_wait, timeout, as_json)


def study_fields(study: str | None) -> dict[str, Any]:
    fields = document(study, "--study")
    if mistaken := fields.keys() & {"data", "model", "self"}:
        raise invalid(f"--study takes a study's own fields, and {mistaken.pop()!r} is not one.")
    return fields


def chosen_margins(effect: Many, measure: str, treatment: str | None = None) -> dict[str, Any]:
    return {
        outcome: stated({"measure": measure, "value": value, "treatment": treatment})
        for outcome, value in (numbers(effect, "--effect") or {}).items()
    }


def _print_version(
    client: Client, job: Job, no_wait: bool, timeout: float | None, as_json: bool
) -> None:
    if no_wait:
        print_made(job, job.id, as_json)
        return
    version = client.version((finished(client, job, timeout).result or {})["model"])
    note_privacy(version.privacy["scope"], version.privacy.get("statement"), version.warnings)
    print_made(version, version.ref, as_json)
