"""Suggests the endpoint of a trial, in whichever of its tables it is."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import polars as pl

from cohortsmith.errors import listing
from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.endpoints import event_in, suggest_endpoints
from cohortsmith.model.suggesting.keys import named_as_value
from cohortsmith.model.suggesting.parameters import Parameter, find_sum, parameters_of
from cohortsmith.model.suggesting.rows import suggest_treatment_start
from cohortsmith.model.suggesting.words import mentions, words

_SAFETY = r"\b(ad)?(lb[a-z]{0,2}|vs|eg|ex|pc|pp|sv)\b|\b(labs?|laboratory|vitals?|ecgs?|supp\w+)\b"
_TOTAL = r"tot(al)?\b(?! (bili|chol|protein))"
_SURVIVAL = r"\b(os|pfs|dfs|efs|survival|death)\b"


class Evidence(IntEnum):
    """The strongest is least."""

    PRIMARY = 0
    TOTAL = 1
    NAMED = 2
    EVENT = 3
    GUESS = 4
    SAFETY = 5


@dataclass(frozen=True)
class Endpoint:
    """`choice` has `outcomes` or `event`, by the table's own names.

    `values` are the columns of its `rows` that hold an outcome, which may be a sum of `items`.
    """

    evidence: Evidence
    table: str
    choice: dict[str, Any]
    detail: str
    rows: pl.DataFrame
    values: list[str]
    items: int = 0
    has_rivals: bool = False

    @property
    def names(self) -> list[str]:
        event = self.choice.get("event", {})
        return self.choice.get("outcomes") or [
            event[k] for k in ("time", "status", "entry") if k in event
        ]


def suggest_trial_endpoint(main: Draft, tables: Mapping[str, Draft]) -> list[pl.Series]:
    """`tables` has `main` first. Returns each outcome's first visit, for each row of `main`."""
    if main.settled.get("outcomes") or main.settled.get("event"):
        return _start_at_settled(main, tables)
    found = [
        each
        for name, draft in tables.items()
        for each in _endpoints_in(name, draft)
        if not each.choice.keys() & main.settled.keys()
    ]
    if not found:
        return []
    best, *rest = sorted(
        found, key=lambda each: (each.evidence, -each.items, -each.rows.height, each.table)
    )
    ((key, choice),) = best.choice.items()
    names = {name: full_name(tables, best.table, name) for name in best.names}
    if key == "event":
        main.chosen[key] = {k: v if k == "value" else names[v] for k, v in choice.items()}
    else:
        main.chosen[key] = list(names.values())
    detail = f"{best.table}: {best.detail}" if len(tables) > 1 else best.detail
    rivals = [each for each in rest if each.evidence < Evidence.GUESS]
    if others := [full_name(tables, each.table, each.names[0]) for each in rivals]:
        detail += f" For another endpoint, such as {listing(others)}, settle `outcomes` or `event`."
    is_contested = (best.has_rivals or bool(rivals)) and best.evidence > Evidence.PRIMARY
    is_open = is_contested or best.evidence >= Evidence.GUESS
    main.explain(key, names.values(), detail, needs_review=is_open)
    return _start_with(main, tables[best.table], best.table, best.rows, best.values)


def full_name(tables: Mapping[str, Draft], table: str, name: str) -> str:
    """With its table's name before it, if another table has the name too."""
    if table == next(iter(tables)):
        return name
    others = (draft for each, draft in tables.items() if each != table)
    return f"{table}.{name}" if any(_has(draft, name) for draft in others) else name


def _has(draft: Draft, name: str) -> bool:
    by = (draft.study.get("stacked") or {}).get("by")
    codes = draft.rows[by[0]].unique().cast(pl.String).drop_nulls() if by else []
    return name in draft.columns or any(f"{name}.".startswith(f"{code}.") for code in codes)


def _endpoints_in(table: str, draft: Draft) -> Iterator[Endpoint]:
    if draft.study.get("occurs"):
        return
    is_safety = re.search(_SAFETY, words(table)) or draft.standard(
        "LBTESTCD", "VSTESTCD", "EGTESTCD"
    )
    found = _among_parameters if draft.study.get("stacked") else _among_columns
    for each in found(table, draft):
        is_named = each.evidence == Evidence.PRIMARY
        yield replace(each, evidence=Evidence.SAFETY) if is_safety and not is_named else each


def _among_columns(table: str, draft: Draft) -> Iterator[Endpoint]:
    own = replace(draft, chosen=dict(draft.chosen), reasons=[])
    suggest_endpoints(own)
    detail = " ".join(reason.detail for reason in own.reasons if not reason.needs_review)
    draft.reasons += [reason for reason in own.reasons if reason.needs_review]
    if event := own.chosen.get("event"):
        yield Endpoint(Evidence.EVENT, table, {"event": event}, detail, draft.rows, [])
    elif names := own.chosen.get("outcomes"):
        is_primary = mentions(draft.columns[names[0]], "primary")
        evidence = Evidence.PRIMARY if is_primary else Evidence.NAMED
        yield Endpoint(evidence, table, {"outcomes": names}, detail, draft.rows, names)
    elif draft.study.get("visit"):
        measured = [
            column
            for column in draft.free()
            if column.type in ("continuous", "integer") and draft.changes(column.name)
            if not mentions(column, "day|dy|week|month|time|seq|visit|dose")
        ]
        scores = [column for column in measured if mentions(column, "total|tot|score|primary")]
        scores += named_as_value(measured)
        for column in (
            sorted(scores, key=lambda c: not mentions(c, "total|tot"))[:1] or measured[:1]
        ):
            names, why = (
                [column.name],
                "named as a score or a result" if scores else "the first measurement",
            )
            evidence = Evidence.NAMED if scores else Evidence.GUESS
            detail = f"{column.name!r} is {why}."
            yield Endpoint(evidence, table, {"outcomes": names}, detail, draft.rows, names)


def _among_parameters(table: str, draft: Draft) -> Iterator[Endpoint]:
    parameters, value = parameters_of(draft), draft.study["stacked"]["value"]
    primary = [each for each in parameters if each.mentions(r"\bprimary\b")]
    if not draft.study.get("visit") and (event := event_in(draft, value)):
        each = (primary or [p for p in parameters if p.mentions(_SURVIVAL)] or parameters)[0]
        detail = (
            f"{value!r} is the time to each of {listing(p.name for p in parameters)}, and "
            f"{event['status']!r} {event['value']!r} is the event. {each.name!r} is taken."
        )
        choice = {"event": event | {"status": f"{each.name}.{event['status']}", "time": each.name}}
        evidence = Evidence.PRIMARY if primary else Evidence.EVENT
        yield Endpoint(evidence, table, choice, detail, each.rows, [], has_rivals=True)
        return

    def outcome(evidence: Evidence, each: Parameter, why: str) -> Endpoint:
        detail = f"{each.name!r} is {why}."
        return Endpoint(evidence, table, {"outcomes": [each.name]}, detail, each.rows, [value])

    if primary:
        yield outcome(Evidence.PRIMARY, primary[0], "named as the primary endpoint")
    elif found := find_sum(draft, parameters):
        total = outcome(Evidence.TOTAL, found[0], f"the sum of {found[1]} other parameters")
        yield replace(total, items=found[1])
    elif totals := [each for each in parameters if each.mentions(_TOTAL)]:
        yield outcome(Evidence.TOTAL, totals[0], "named as a total")
    else:
        most = max(parameters, key=lambda each: round(10 * each.rows.height / draft.rows.height))
        why = f"only the first of the {len(parameters):,} parameters that are measured most"
        yield outcome(Evidence.GUESS, most, why)


def _start_at_settled(main: Draft, tables: Mapping[str, Draft]) -> list[pl.Series]:
    for outcome in main.settled.get("outcomes") or []:
        for table, draft in tables.items():
            name = outcome.removeprefix(f"{table}.")
            if stacked := draft.study.get("stacked"):
                for each in parameters_of(draft):
                    if f"{name}.".startswith(f"{each.name}."):
                        return _start_with(main, draft, table, each.rows, [stacked["value"]])
            elif name in draft.columns:
                return _start_with(main, draft, table, draft.rows, [name])
    return []


def _start_with(
    main: Draft, draft: Draft, table: str, rows: pl.DataFrame, values: list[str]
) -> list[pl.Series]:
    """Treatment starts on the scale of the outcome's own table."""
    if not values or (visit := draft.study.get("visit")) is None:
        return []
    own = replace(draft, rows=rows, chosen=dict(draft.chosen), reasons=[])
    suggest_treatment_start(own)
    if own.reasons and "treatment_starts" not in main.settled:
        main.chosen["treatment_starts"] = own.chosen["treatment_starts"]
        where = None if draft is main else table
        main.reasons += [reason.model_copy(update={"table": where}) for reason in own.reasons]
    first = rows.filter(rows[visit] == rows[visit].min()).unique(draft.study["subject"])
    return [main.by_subject(first[draft.study["subject"]], first[name]) for name in values]
