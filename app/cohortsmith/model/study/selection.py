"""Chooses the rows that a study uses, and finds which columns vary by visit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cohortsmith.errors import Faults, Notice, RefusalError
from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import EventLayout
from cohortsmith.model.study.entry import enter_at_first_rows, read_entry
from cohortsmith.model.study.flags import with_flags_filled
from cohortsmith.model.study.follow_up import cut_at_times, end_at_visits, read_events
from cohortsmith.model.study.panel import Panel, arrange_visits, one_row_a_visit, within_schedule
from cohortsmith.model.study.roles import Roles, entry_column
from cohortsmith.model.study.untreated import untreated_times
from cohortsmith.spec.base import Level
from cohortsmith.spec.expression import reads_time
from cohortsmith.spec.study import Study
from cohortsmith.tables.columns import Column
from cohortsmith.tables.evaluation import Operand, compile_condition

FEWEST_SUBJECTS = 20  # about two in each of the eleven folds

Loader = Callable[[Sequence[str]], pl.DataFrame]


@dataclass(frozen=True)
class Selection:
    """`fields` are those of the visit and the event. `dropped` counts subjects.

    `untreated` lists each (visit, treatment) that is blank for everyone. `flags` has, for each
    outcome that is one value or a blank, the level that the panel holds in place of the blank.
    """

    panel: Panel
    varying: set[str]
    fields: list[CohortField]
    event: EventLayout | None
    dropped: int
    untreated: list[tuple[int, int]]
    flags: dict[str, Level]


@dataclass(frozen=True)
class Joined:
    """Of rows that were joined from several tables. `numbers` are their subjects' places in the
    fit's own dataset, whose columns and rows are the `source`.
    """

    numbers: NDArray[np.intp]
    source: tuple[Sequence[Column], Loader]
    event_is_apart: bool


def select_rows(
    study: Study,
    known: dict[str, Column],
    roles: Roles,
    load: Loader,
    most_visits: int,
    faults: Faults,
    warnings: list[Notice],
    *,
    keeps_untreated: bool,
    joined: Joined | None,
) -> Selection:
    frame = load([name for name in known if name in roles])
    frame, flags = with_flags_filled(frame, study, known)
    numbers = joined.numbers if joined else np.arange(1, frame.height + 1)
    panel = Panel.of_single_rows(frame, numbers)
    uploaded, fields, event = frame.height, list[CohortField](), None
    if study.where is not None:
        with faults.at("body", "study", "where"):
            panel = panel.keep(_selected(study, known, load, frame.height))
    if study.visit is not None or study.event is not None:
        faults.raise_any()
        _require_subjects(panel.count, uploaded, study, faults)
    if study.visit is not None and study.subject is not None:
        uploaded = frame[study.subject].n_unique()
        panel, visit = arrange_visits(
            panel, study, known[study.visit], most_visits, faults, warnings
        )
        panel = within_schedule(panel, visit.name, warnings)
        fields.append(visit)
    elif study.subject in roles:
        with faults.at("body", "study", "subject"):
            _refuse_repeats(panel, str(study.subject))
    blank = (
        untreated_times(panel, study, FEWEST_SUBJECTS) if study.visit and keeps_untreated else {}
    )
    varying = _find_varying(panel, study, roles, blank, faults)
    panel = panel.filled(
        [
            name
            for name in (*study.treatments, *study.covariates, *study.modifiers)
            if name in roles and name not in varying
        ]
    )
    if study.event is not None:
        event_rows = read_events(panel, study.event, known, faults, warnings)
        if fields and study.event.time is not None and not (joined and joined.event_is_apart):
            with faults.at("body", "study", "visit"):
                event_rows = cut_at_times(event_rows, fields[0], warnings)
            event_rows = enter_at_first_rows(event_rows, declared=study.event.entry == study.visit)
        if entry := entry_column(study):
            with faults.at("body", "study", "event", "entry"):
                event_rows = read_entry(event_rows, known[entry], warnings)
        faults.raise_any()
        if study.event.time is None:
            event_rows = end_at_visits(event_rows)
        panel, event, fields = event_rows.panel, event_rows.layout, [*fields, *event_rows.fields]
    treatments = [x for x in study.treatments if x in roles]
    repeated = {name: times for name, times in blank.items() if name in varying}
    panel = _with_treatments(panel, treatments, repeated, study, warnings)
    if study.visit is not None and panel.count:
        panel = one_row_a_visit(panel, study.visit, warnings).without_empty_visits()
    if roles:
        _require_subjects(panel.count, uploaded, study, faults)
    if (first := int((panel.visits == 0).sum())) < FEWEST_SUBJECTS and study.visit is not None:
        message = (
            f"Only {first} subjects have the first visit, {study.visit!r} "
            f"{fields[0].label(float(panel.schedule[0]))!r}; a fit needs {FEWEST_SUBJECTS}. Leave "
            "it out with `where`, or give a schedule in `visits`."
        )
        faults.add(["body", "study", "visit"], message)
    untreated = [
        (int(visit), index)
        for index, name in enumerate(study.treatments)
        for visit in np.flatnonzero(np.isin(panel.schedule, blank.get(name, [])))
    ]
    return Selection(panel, varying, fields, event, uploaded - panel.count, untreated, flags)


def _selected(study: Study, known: dict[str, Column], load: Loader, rows: int) -> np.ndarray:
    assert study.where is not None
    if study.visit is not None and reads_time(study.where, known):
        raise RefusalError(
            f"`where` sees one row at a time, without `lag` or `time`. Use {study.visit!r}."
        )
    return rows_where(study.where, known, load, rows)


def rows_where(text: str, known: dict[str, Column], load: Loader, rows: int) -> np.ndarray:
    operands = {
        name: Operand(c.dtype, c.levels, c.ordered, c.date_form) for name, c in known.items()
    }
    condition = compile_condition(text, operands, "a column of the dataset")
    return condition.evaluate(load(condition.columns), rows).to_numpy()


def _require_subjects(count: int, uploaded: int, study: Study, faults: Faults) -> None:
    if count < FEWEST_SUBJECTS:
        faults.add(
            ["body", "study", "where"] if study.where else ["body", "dataset"],
            f"{count} of {uploaded} {'subjects' if study.visit else 'rows'} are selected and have "
            f"a treatment; a fit needs {FEWEST_SUBJECTS}.",
        )
        faults.raise_any()


def _refuse_repeats(panel: Panel, name: str) -> None:
    ids = panel.frame[name]
    if (shared := (ids.is_duplicated() & ids.is_not_null()).to_numpy()).any():
        raise RefusalError(
            f"{shared.sum():,} rows share their {name!r} with another row "
            f"({panel.rows_named(shared)}). Name the column that tells them apart as `visit`, or "
            "keep one for each subject with `where`."
        )


def _find_varying(
    panel: Panel, study: Study, roles: Roles, blank: dict[str, list[float]], faults: Faults
) -> set[str]:
    if study.visit is None:
        return set()
    varying = set()
    for name in dict.fromkeys([*study.modifiers, *study.covariates, *study.treatments]):
        if (changes := panel.changes(name)).any():
            varying.add(name)
            if name in (study.baseline or []) and name not in study.modifiers:
                message = (
                    f"{name!r} is in `baseline`, but varies within a subject: "
                    f"{panel.rows_named(changes)}. Mend those, or take it out of `baseline`."
                )
                faults.add(["body", "study", "baseline"], message)
        elif name in study.treatments:
            due = ~np.isin(panel.schedule[panel.visits], blank.get(name, []))
            if not _is_recorded_late(panel.keep(due), name):
                continue
            message = (
                f"The treatment {name!r} is blank at most subjects' first visit, and given later. "
                "Fill in what they had until then, such as 0 or 'none'."
            )
            faults.add(["body", "study", *roles[name][1]], message)
        elif name not in (*study.modifiers, *(study.baseline or [])) and _is_recorded_late(
            panel, name
        ):
            # Measured once, but after a treatment: as a baseline it would hide that effect.
            varying.add(name)
    for name in study.outcomes:
        present = panel.frame[name].is_not_null().to_numpy()
        repeats = present.sum() - len(np.unique(panel.keys[present]))
        if (
            repeats >= FEWEST_SUBJECTS
            and panel.frame[name].n_unique() > 1
            and not panel.changes(name).any()
        ):
            message = (
                f"The outcome {name!r} is the same at every visit of each subject, so earlier rows "
                "would give away a later result. Keep it only at the visit at which it was "
                "measured."
            )
            faults.add(["body", "study", *roles[name][1]], message)
    return varying


def _is_recorded_late(panel: Panel, name: str) -> bool:
    present = panel.frame[name].is_not_null().to_numpy()
    return bool(2 * (present & panel.is_first).sum() < len(np.unique(panel.keys[present])))


def _with_treatments(
    panel: Panel,
    names: list[str],
    blank: dict[str, list[float]],
    study: Study,
    warnings: list[Notice],
) -> Panel:
    for name in names:
        due = ~np.isin(panel.schedule[panel.visits], blank.get(name, []))
        if (absent := panel.frame[name].is_null().to_numpy() & due).any():
            unit = "subject(s)" if study.visit is None else "row(s)"
            detail = (
                f"{absent.sum()} {unit} have no value of the treatment {name!r}, and were dropped."
            )
            warnings.append(Notice(code="missing_treatments", detail=detail))
            panel = panel.keep(~absent)
    return panel
