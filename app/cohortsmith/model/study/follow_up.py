"""How each subject's follow-up ends, read from an event's columns in any of their layouts."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cohortsmith.errors import Faults, Location, Notice, RefusalError, listing
from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import EventLayout
from cohortsmith.model.study.panel import Flags, Panel
from cohortsmith.spec.base import ColumnType, Level, level_text
from cohortsmith.spec.study import Event
from cohortsmith.tables.columns import Column, sorted_levels
from cohortsmith.tables.levels import find_level

_MOST_STATUSES = 20  # a column with more is a measurement named by mistake
_MOST_SEEN_AFTER = 0.25  # of subjects; more means that the two columns have different units
_WHERE = ("body", "study", "event")


@dataclass(frozen=True)
class EventRows:
    """In `panel`, every row holds its subject's final status and time, and none follows them."""

    panel: Panel
    fields: list[CohortField]
    layout: EventLayout


def read_events(
    panel: Panel, event: Event, columns: dict[str, Column], faults: Faults, warnings: list[Notice]
) -> EventRows:
    status = _read_status(columns[event.status], panel.frame[event.status], event, faults)
    fields = [status]
    if event.time is not None:
        with faults.at(*_WHERE, "time"):
            fields.append(_time_field(columns[event.time], panel))
    faults.raise_any()
    causes, names = 1 + len(event.competing), [field.name for field in fields]
    running = [name for name in names if panel.changes(name).any() or event.time is None]
    panel = panel.filled([name for name in names if name not in running])
    codes = status.encode(panel.frame[status.name])
    blank = bool(np.isnan(codes).any() and not (codes >= causes).any())
    if blank:
        detail = f"{status.name!r} holds only events and blanks, so a blank is taken as no event."
        warnings.append(Notice(code="blank_status", detail=detail))
    panel = _complete(panel, event, blank, warnings)

    had_event = status.encode(panel.frame[status.name]) < causes
    earlier = had_event.cumsum() - had_event
    after = (earlier > earlier[panel.is_first][panel.subjects]) & (status.name in running)
    _warn_of_later_rows(panel, after, warnings)
    panel = panel.keep(~after)
    last = np.flatnonzero(panel.is_last)[panel.subjects]
    # Rows that are not a subject's last say "carrying on"; failing those, the longest followed do.
    ongoing = ~panel.is_last if status.name in running else np.zeros(len(last), np.bool_)
    if event.time is not None and not ongoing.any():
        ends = fields[1].encode(panel.frame[event.time])
        ongoing = ends >= np.quantile(ends, 0.9) if len(ends) else ongoing
    _put_first(status, causes, panel.frame[status.name].filter(ongoing))
    layout = EventLayout(
        status=status.name, time=event.time, causes=causes, running=running, blank=blank
    )
    if event.time is not None:
        times = fields[1].encode(panel.frame[event.time])
        if (falls := times > times[last]).any():
            message = (
                f"{event.time!r} falls from one visit to a later one, in "
                f"{panel.rows_named(falls)}. "
                "Give the subject's time to the event, or the end of each row's period."
            )
            faults.add([*_WHERE, "time"], message)
            faults.raise_any()
    panel = replace(
        panel, frame=panel.frame.with_columns(panel.frame[name][last] for name in names)
    )
    return EventRows(panel, fields, layout)


def _read_status(column: Column, series: pl.Series, event: Event, faults: Faults) -> CohortField:
    """Its levels are the event, the competing events, then the ways of being censored."""
    levels, chosen = sorted_levels(series), list[Level]()
    if len(levels) > _MOST_STATUSES or series.dtype.is_temporal():
        message = (
            f"{column.name!r} has {len(levels):,} values, so it is no status. Name a column that "
            "says how follow-up ended."
        )
        faults.add([*_WHERE, "status"], message)
        faults.raise_any()
    wanted: list[tuple[Location, Level]] = [(["value"], event.value)]
    wanted += [(["competing", k], value) for k, value in enumerate(event.competing)]
    for loc, value in wanted:
        with faults.at(*_WHERE, *loc):
            try:
                label = (column.value_labels or {}).get(level_text(value), value)
                level = levels[find_level(label, levels, column.name)]
            except RefusalError:
                raise RefusalError(
                    f"The status {value!r} never occurs in {column.name!r}, whose rows hold "
                    f"{listing(levels) or 'nothing'}. Give one of those."
                ) from None
            if level in chosen:
                raise RefusalError(f"The status {value!r} is named twice. Name it once.")
            chosen.append(level)
    reasons = [level for level in levels if level not in chosen] or [unused_status(levels)]
    return status_field(column.name, column.dtype, [*chosen, *reasons])


def status_field(name: str, dtype: str, levels: list[Level]) -> CohortField:
    kind: ColumnType = "binary" if len(levels) == 2 else "categorical"
    codes = [float(k) for k in range(len(levels))]
    return CohortField(name=name, role="status", type=kind, dtype=dtype, levels=levels, codes=codes)


def _put_first(status: CohortField, causes: int, series: pl.Series) -> None:
    """Makes the commonest status of censoring in these rows the first of them."""
    assert status.levels is not None
    commonest = causes + int(status.count_levels(series)[causes:].argmax())
    status.levels.insert(causes, status.levels.pop(commonest))


def unused_status(levels: list[Level]) -> Level:
    """A status for synthetic subjects who outlast a study in which nobody was censored."""
    if not levels or isinstance(levels[0], str):
        return "censored"
    if isinstance(levels[0], bool):
        return not levels[0]
    return next(number for number in range(len(levels) + 1) if number not in levels)


def require_times(column: Column, series: pl.Series, kind: str) -> None:
    name = column.name
    if column.problem or not series.dtype.is_numeric():
        what = "dates" if series.dtype.is_temporal() else "no numbers"
        raise RefusalError(
            column.problem
            or f"The {kind} time {name!r} holds {what}. Give the time since each subject's start."
        )


def _time_field(column: Column, panel: Panel) -> CohortField:
    name, series = column.name, panel.frame[column.name]
    require_times(column, series, "event")
    field = CohortField(name=name, role="time", type="continuous", dtype=column.dtype)
    times = field.encode(series)
    if (negative := times < 0).any():
        raise RefusalError(
            f"The event time {name!r} is negative in {panel.rows_named(negative)}. Mend those, or "
            "leave them out with `where`."
        )
    if not 1e-9 < np.nanmax(times, initial=0) < 1e12:
        raise RefusalError(
            f"The times in {name!r} are too small or too large to model. Rescale them."
        )
    if "int" in column.dtype:
        field.type = "integer"
    return field


def _complete(panel: Panel, event: Event, blank: bool, warnings: list[Notice]) -> Panel:
    """A status may be left blank until a subject's last row."""
    names = [name for name in (None if blank else event.status, event.time) if name]
    absent = np.zeros(panel.frame.height, np.bool_)
    if event.time is not None:
        absent = panel.frame[event.time].is_null().to_numpy()
    if not blank:
        known = (panel.frame[event.status].is_not_null().to_numpy() & ~absent).cumsum()
        here = np.diff(known, prepend=0) > 0
        absent = absent | (~here & (known == known[panel.is_last][panel.subjects]))
    if absent.any():
        detail = (
            f"{absent.sum():,} row(s) lack {' or '.join(map(repr, names))}, and were dropped: "
            f"{panel.rows_named(absent)}."
        )
        warnings.append(Notice(code="missing_events", detail=detail))
    return panel.keep(~absent)


def _warn_of_later_rows(panel: Panel, after: Flags, warnings: list[Notice]) -> None:
    if after.any():
        detail = (
            f"{after.sum():,} row(s) come after their subject's event or end of follow-up, and "
            f"were left out: {panel.rows_named(after)}."
        )
        warnings.append(Notice(code="rows_after_event", detail=detail))


def end_at_visits(event_rows: EventRows) -> EventRows:
    """Notes the visit at which an indicator's follow-up ends, since its row may yet be left out.

    An event after the row that stands for a visit belongs to the next, or falls beyond the study.
    """
    panel, (status,) = event_rows.panel, event_rows.fields
    had_event = status.encode(panel.frame[status.name]) < event_rows.layout.causes
    offsets = panel.times - panel.schedule[panel.visits]
    shared = ~panel.is_first & (panel.visits == np.roll(panel.visits, 1))
    later = had_event & shared & (offsets >= abs(np.roll(offsets, 1)))
    final = (panel.visits + later)[panel.is_last][panel.subjects]
    statuses = panel.frame[status.name]
    if (beyond := final == len(panel.schedule)).any():
        statuses = statuses.clone().scatter(np.flatnonzero(beyond), None)
    panel = replace(panel, frame=panel.frame.with_columns(statuses), final_visits=final - beyond)
    return replace(event_rows, panel=panel)


def cut_at_times(event_rows: EventRows, visit: CohortField, warnings: list[Notice]) -> EventRows:
    """Leaves out visits from the event's time on. The two columns must share a scale."""
    panel, (status, time) = event_rows.panel, event_rows.fields
    ends, starts = time.encode(panel.frame[time.name]), panel.schedule[panel.visits]
    had_event = status.encode(panel.frame[status.name]) < event_rows.layout.causes
    _check_scales(panel, visit, time.name, ends, warnings)
    after = ((starts > ends) | (had_event & (starts == ends))) & (panel.visits > 0) & (starts > 0)
    _warn_of_later_rows(panel, after & (panel.times > ends), warnings)
    panel = panel.keep(~after)
    ends = ends[~after]
    starts = starts[~after]
    had_event = had_event[~after]
    at_a_visit = panel.is_last & ~had_event & np.isin(ends, panel.schedule[1:])
    seen = bool(2 * (starts == ends)[at_a_visit].sum() > at_a_visit.sum())
    if not seen:
        panel = panel.keep((starts < ends) | (panel.visits == 0) | (starts <= 0))
    return EventRows(
        panel, event_rows.fields, event_rows.layout.model_copy(update={"seen_at_censoring": seen})
    )


def _check_scales(
    panel: Panel, visit: CohortField, time: str, ends: np.ndarray, warnings: list[Notice]
) -> None:
    cure = (
        f"{visit.name!r} must be the time at which each row's period starts, on the scale of "
        f"{time!r}."
    )
    if visit.levels:
        raise RefusalError(f"{cure} It holds labels; name a column of times.")
    late = panel.is_last & (panel.times > ends)
    if late.sum() > _MOST_SEEN_AFTER * panel.count:
        raise RefusalError(
            f"{late.sum():,} of {panel.count:,} subjects have a visit after their {time!r} "
            f"({panel.rows_named(late)}). {cure} If it is, leave those rows out with `where`."
        )
    last, ends = panel.times.max(), ends[panel.is_last]
    stayed = panel.visits[panel.is_last] == panel.visits.max()
    # Visit numbers against days: long after the last, only those who missed it have ended.
    soonest, others = np.quantile(ends[stayed], 0.02), ends[~stayed & (ends > last)]
    early = (others < soonest).sum()
    if soonest > 2 * last and early >= max(10, (0.15 + 3 / stayed.sum()) * len(others)):
        raise RefusalError(
            f"{cure} It ends at {last:g}, yet keeps step with times up to {ends.max():g}."
        )
    if len(panel.schedule) > 1 and last < ends.max() / 4:
        detail = (
            f"The last visit is at {last:g}, but follow-up runs to {ends.max():g}. {cure} Check "
            "that it is."
        )
        warnings.append(Notice(code="visits_end_early", detail=detail))
