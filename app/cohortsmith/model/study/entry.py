"""Delayed entry: when each subject came under observation, having survived until then."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cohortsmith.errors import Notice, RefusalError
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.study.follow_up import EventRows, require_times
from cohortsmith.model.study.panel import Panel
from cohortsmith.tables.columns import Column


def read_entry(rows: EventRows, column: Column, warnings: list[Notice]) -> EventRows:
    """From `event.entry`. A subject who leaves as they enter was never at risk."""
    name, time = column.name, rows.fields[1]
    panel = rows.panel.filled([name])
    series = panel.frame[name]
    require_times(column, series, "entry")
    field = CohortField(name=name, role="entry", type="continuous", dtype=column.dtype)
    entries, ends = field.encode(series), time.encode(panel.frame[time.name])
    from_the_start = "Give 0 for a subject who was observed from the start"
    for faulty, fault, cure in (
        (rows.panel.changes(name), "varies within a subject", "Give each subject's first"),
        (np.isnan(entries), "is missing", from_the_start),
        (entries < 0, "is negative", from_the_start),
        (entries > ends, f"is after {time.name!r}", "Count both from the same origin"),
    ):
        if faulty.any():
            raise RefusalError(
                f"The entry time {name!r} {fault} in {panel.rows_named(faulty)}. {cure}, or leave "
                "those out with `where`."
            )
    if (unseen := (entries == ends) & (entries > 0)).any():
        detail = (
            f"{(unseen & panel.is_first).sum():,} subject(s) have the same {name!r} and "
            f"{time.name!r}, so were never at risk, and were dropped: {panel.rows_named(unseen)}."
        )
        warnings.append(Notice(code="no_time_at_risk", detail=detail))
    panel = replace(panel, entries=entries).keep(~unseen)
    return replace(rows, panel=panel, fields=[*rows.fields, field])


def enter_at_first_rows(rows: EventRows, *, declared: bool) -> EventRows:
    """A start-stop row's start is exact. Other first visits may wander after follow-up began."""
    panel = rows.panel
    starts = panel.times[panel.is_first][panel.subjects].clip(min=0)
    if not (declared or rows.layout.time in rows.layout.running or panel.is_first.all()):
        starts *= panel.visits[panel.is_first][panel.subjects] > 0
    return replace(rows, panel=replace(panel, entries=starts))


def entry_times(layout: CohortLayout, panel: Panel) -> Numbers | None:
    """Each subject is at risk after this time; -inf is from the start. None if all are."""
    if layout.event is None:
        return None
    first = panel.visits[panel.is_first]
    # Before a subject's first visit, nothing is known of what their hazard depends on.
    late = first > max(0, layout.pre_treatment.visits - 1)  # follow-up starts after screening
    entries = np.where(late, panel.schedule[first - (layout.event.time is None)], -np.inf)
    if panel.entries is not None:
        own = panel.entries[panel.is_first]
        entries = np.maximum(entries, np.where(own > 0, own, -np.inf))
    return entries if np.isfinite(entries).any() else None


def entry_warnings(layout: CohortLayout, panel: Panel) -> Iterator[Notice]:
    if (entries := entry_times(layout, panel)) is None:
        return
    detail = (
        f"{np.isfinite(entries).sum():,} subject(s) came under observation late, and count as at "
        "risk only from then. Synthetic subjects are all followed from the start"
    )
    detail += "".join(f", so {field.name!r} holds 0" for field in layout.with_role("entry")) + "."
    if np.isfinite(earliest := entries.min()):
        detail += f" Nobody was observed before {earliest:g}: risks are of those who got that far."
    yield Notice(code="late_entry", detail=detail)
