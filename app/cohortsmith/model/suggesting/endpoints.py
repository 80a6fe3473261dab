"""Suggests the outcomes, or an event."""

from typing import Any

from cohortsmith.errors import listing
from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.timing import follow_ups
from cohortsmith.model.suggesting.words import is_named, mentions, words
from cohortsmith.spec.base import Level, level_text
from cohortsmith.tables.columns import Column, sorted_levels

_ENDPOINT = "os|pfs|dfs|rfs|efs|death|event|relapse|surv|survival|fu|f|follow ?up"
_UNIT = "days?|weeks?|months?|years?"
_TIME = (
    rf"(({_ENDPOINT}) ?)?time( ({_UNIT}))?|({_ENDPOINT}) ?({_UNIT})|(time|{_UNIT}) to \w+"
    "|t|tte|lenfol|exit|t?stop|follow ?up"
)
_CENSORED = "cnsr|(is )?censored"
_STATUS = rf"(({_ENDPOINT}|vital) ?)?(status|stat|event)|dead|death|died|relapsed?|{_CENSORED}"
_ENTRY = "entry( time)?|t ?start|start"
_HAPPENED = {"1", "true", "yes", "y", "dead", "death", "died", "deceased", "event", "relapse"}
_DID_NOT = {"0", "false", "no", "n", "alive", "living", "censored", "no event"}
# The likeliest first.
_OUTCOMES = (
    ("aval", "CDISC's name for the analysis value"),
    (r"primary (outcome|end ?point)( \w+)*", "named as the primary outcome"),
    (r"(outcome|end ?point)( \d+| score)?|y( \d+)?", "named as an outcome"),
    ("response|resp|responder", "named as a response"),
    (r"chg|change( from baseline| score)?|\w+ (chg|change)|(chg|change)( in)? \w+", "a change"),
)
_MOST_OUTCOMES = 4  # more leave it open which of them the trial is about


def suggest_endpoints(draft: Draft) -> None:
    if draft.settled.get("outcomes") or draft.settled.get("event"):
        return
    if "event" not in draft.settled:
        _suggest_event(draft)
    if "event" not in draft.chosen and "outcomes" not in draft.settled:
        _suggest_outcomes(draft)


def _suggest_event(draft: Draft) -> None:
    free = draft.free()
    fixed = [c for c in free if _is_duration(draft, c) and not draft.changes(c.name)]
    flags, values = draft.standard("CNSR"), draft.standard("AVAL")
    if flags and values and flags[0] in free and values[0] in fixed:
        status, time = flags[0].name, values[0].name
        detail = f"By CDISC's convention, {time!r} is the time to an event, and {status!r} 0 is it."
        draft.choose("event", {"status": status, "value": 0, "time": time}, [status, time], detail)
        return
    times = [column for column in fixed if is_named(column, _TIME)]
    statuses = [column for column in free if is_named(column, _STATUS)]
    if not times or not statuses:
        return
    names = [column.name for column in (*statuses, *times)]
    value = _event_value(draft, statuses[0])
    if len(names) > 2 or value is None:
        doubt = "which belong together" if len(names) > 2 else "which status means the event"
        detail = f"{listing(names)} look like a time to an event, but do not say {doubt}."
        draft.explain("event", names, f"{detail} Settle `event`.", needs_review=True)
        return
    event: dict[str, Any] = {"status": names[0], "value": value, "time": names[1]}
    detail = f"{names[0]!r} and {names[1]!r} are named as a status and its time. {value!r} is "
    detail += "taken as the event, and the other status as censoring."
    for entry in (column.name for column in fixed if is_named(column, _ENTRY)):
        if entry not in names and (draft.rows[entry] < draft.rows[names[1]]).all():
            event["entry"] = entry
            names.append(entry)
            detail += f" {entry!r} is when each subject came under observation."
            break
    draft.choose("event", event, names, detail)


def event_in(draft: Draft, time: str) -> dict[str, Any] | None:
    """The status that goes with a known `time`, and its value at the event."""
    statuses = [column for column in draft.free() if is_named(column, _STATUS)]
    if not statuses or not _is_duration(draft, draft.columns[time]):
        return None
    is_standard = statuses[0] in draft.standard("CNSR")
    value = 0 if is_standard else _event_value(draft, statuses[0])
    return None if value is None else {"status": statuses[0].name, "value": value}


def _is_duration(draft: Draft, column: Column) -> bool:
    return column.type in ("integer", "continuous") and (draft.rows[column.name] >= 0).all()


def _event_value(draft: Draft, status: Column) -> Level | None:
    """None for codes such as 1 and 2, of which either may be the event."""
    levels = {words(level_text(each)): each for each in sorted_levels(draft.rows[status.name])}
    yes, no = levels.keys() & _HAPPENED, levels.keys() & _DID_NOT
    if (len(levels), len(yes), len(no)) != (2, 1, 1):
        return None
    is_reversed = is_named(status, _CENSORED) and yes <= {"1", "true", "yes", "y"}
    return levels[(no if is_reversed else yes).pop()]


def _suggest_outcomes(draft: Draft) -> None:
    usable = [
        column
        for column in draft.free()
        if column.type not in ("date", "identifier", "text") and not mentions(column, "adverse")
    ]
    later = follow_ups(list(draft.columns.values()))
    kinds = [([c.name for c in usable if is_named(c, name)], why) for name, why in _OUTCOMES]
    kinds.append(([c.name for c in usable if c.name in later], "a baseline measured again"))
    for names, why in kinds:
        if len(names) > _MOST_OUTCOMES:
            detail = f"Any of {listing(names)} may be an outcome. Settle `outcomes`."
            draft.explain("outcomes", names, detail, needs_review=True)
            return
        if names:
            each = listing(names) if len(names) == 1 else f"Each of {listing(names)}"
            draft.choose("outcomes", names, names, f"{each} is {why}.")
            return
