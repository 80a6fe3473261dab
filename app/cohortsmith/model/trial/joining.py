"""Joins a trial's causal columns and its subjects' own into the table that the method fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from cohortsmith.errors import InvalidError, listing
from cohortsmith.model.linked.known import VisitRows, gathered
from cohortsmith.model.trial.levels import differs_within
from cohortsmith.model.trial.unstacking import WideTable
from cohortsmith.rules.columns import Positions
from cohortsmith.spec.base import Level
from cohortsmith.spec.study import Study
from cohortsmith.tables.columns import Column


@dataclass(frozen=True)
class JoinedTable:
    """`by_visit` has, for each column with a value for each visit, the table that it is from."""

    study: Study
    columns: list[Column]
    frame: pl.DataFrame
    subjects: Positions
    by_visit: dict[str, str]
    event_is_apart: bool

    @property
    def subject_outcomes(self) -> list[str]:
        """Beside visits, those with one value for a subject."""
        return [name for name in self.study.outcomes if self.by_visit and name not in self.by_visit]


def visit_labels(wide: WideTable) -> list[Level]:
    visit, schedule = wide.table.visit, wide.table.panel.schedule.tolist()
    return [visit.label(time) for time in schedule] if visit else []


def join(
    study: Study,
    tables: Sequence[WideTable],
    wanted: Mapping[str, WideTable],
    others: Sequence[str],
    shared: Mapping[str, pl.Series],
    at: int,
) -> JoinedTable:
    """`wanted` has each column's table, and `shared` the subjects' values of those that several
    tables have. The study's names are those of the whole trial. An outcome of the whole subject
    stands at the visit `at`.
    """
    main, count = tables[0], tables[0].rows.shape[0]
    by_visit = {
        name: wide for name, wide in wanted.items() if name not in others and _varies(wide, name)
    }
    sources = [wide for wide in tables if any(wide is each for each in by_visit.values())]
    rows, places, visit = _rows(study, sources, by_visit, wanted, count, at)
    ids = gathered(main.table.frame[main.table.subject], _firsts(main.table.panel.keys, count))
    frame, columns = (
        {main.table.subject: ids.gather(rows.subjects)},
        [main.table.columns[main.table.subject]],
    )
    update: dict[str, object] = {"visit": None, "visits": None if study.visit else study.visits}
    if visit is not None:
        column, labels = visit
        while column.name in wanted:
            column = column.model_copy(update={"name": column.name + "'"})
        frame[column.name] = pl.Series(labels, strict=False).gather(rows.visits)
        columns.append(column)
        is_labelled = frame[column.name].dtype == pl.String
        levels = study.levels | {column.name: labels} if is_labelled else study.levels
        update = {"visit": column.name, "visits": None if is_labelled else labels, "levels": levels}
    for name, wide in wanted.items():
        if name in by_visit:
            found = places[wide.table.name][rows.subjects, rows.visits]
        else:
            found = _firsts(wide.rows.subjects, count)[rows.subjects]
            if name in study.outcomes:
                found = np.where(rows.visits == at % rows.shape[1], found, -1)
        frame[name] = gathered(wide.rows.columns[name], found)
        if name in shared and name not in study.outcomes:
            frame[name] = shared[name].gather(rows.subjects)
        columns.append(wide.described[name])
    for key in ("reference", "types", "levels"):
        given = update.get(key, getattr(study, key))
        assert isinstance(given, dict)
        update[key] = {name: value for name, value in given.items() if name in frame}
    rules = study.rules.model_copy(update={"ignore": [n for n in study.rules.ignore if n in frame]})
    update |= {"where": None, "stacked": None, "tables": {}, "others": list(others), "rules": rules}
    names = {name: wide.table.name for name, wide in by_visit.items()}
    return JoinedTable(
        study.model_copy(update=update),
        columns,
        pl.DataFrame(frame),
        rows.subjects,
        names,
        _is_event_apart(study, wanted, names),
    )


def _firsts(subjects: Positions, count: int) -> Positions:
    places = np.searchsorted(subjects, np.arange(count))
    return np.where(np.append(subjects, -1)[places] == np.arange(count), places, -1)


def _varies(wide: WideTable, name: str) -> bool:
    if not wide.table.visit:
        return False
    place, stacked = wide.places[name], wide.table.spec.stacked
    is_value = stacked is not None and place.column == stacked.value
    return is_value or bool(differs_within(wide.rows.columns[name], wide.rows.subjects).any())


def _rows(
    study: Study,
    sources: Sequence[WideTable],
    by_visit: Mapping[str, WideTable],
    wanted: Mapping[str, WideTable],
    count: int,
    at: int,
) -> tuple[VisitRows, dict[str, Positions], tuple[Column, list[Level]] | None]:
    """Those with any causal value, each table's row for them, and the visit with its labels."""
    if not sources:
        return VisitRows.where(np.ones((count, 1), np.bool_)), {}, None
    held = {}
    for wide in sources:
        own = [
            wide.rows.columns[name].is_not_null().to_numpy()
            for name in by_visit
            if by_visit[name] is wide
        ]
        held[wide.table.name] = np.append(np.any(own, 0), False)[wide.rows.places[:, :-1]]
    labels = _merged(study, sources, [held[wide.table.name].sum(0) for wide in sources])
    attended, places = np.zeros((count, len(labels)), np.bool_), {}
    for wide in sources:
        theirs = visit_labels(wide)
        visits = [theirs.index(label) if label in theirs else -1 for label in labels]
        places[wide.table.name] = wide.rows.places[:, visits]
        attended |= np.pad(held[wide.table.name], ((0, 0), (0, 1)))[:, visits]
    attended[:, 0] = True  # everyone has a row
    for name in (each for each in study.outcomes if each not in by_visit):
        rows = wanted[name].rows
        attended[rows.subjects[rows.columns[name].is_not_null().to_numpy()], at] = True
    first = sources[0].table
    assert first.visit is not None
    is_whole = all(isinstance(each, str) or float(each).is_integer() for each in labels)
    dtype = first.visit.dtype if is_whole else "float64"
    column = first.columns[first.visit.name].model_copy(update={"dtype": dtype})
    return VisitRows.where(attended), places, (column, labels)


def _merged(study: Study, sources: Sequence[WideTable], used: Sequence[np.ndarray]) -> list[Level]:
    """Tables that hold causal columns share one schedule."""
    lists = [
        [label for label, subjects in zip(visit_labels(wide), own, strict=True) if subjects]
        for wide, own in zip(sources, used, strict=True)
    ]
    every = list(dict.fromkeys(label for each in lists for label in each))
    loc, tables = ["body", "study", "tables"], listing(wide.table.name for wide in sources)
    if not every:
        raise InvalidError.at(
            "invalid_study", loc, f"The columns named in {tables} hold no values."
        )
    if all(not isinstance(label, str) for label in every):
        return sorted(every, key=float)
    declared = study.levels.get(str(sources[0].table.spec.visit), [])
    for order in (declared, *map(visit_labels, sources)):
        if set(every) <= set(order):
            return sorted(every, key=order.index)
    message = (
        f"The tables {tables} hold causal columns, so they need one schedule. Name visit columns "
        f"of the same kind, and if they are labels, list them all in `levels`: {listing(every)}."
    )
    raise InvalidError.at("invalid_study", loc, message)


def _is_event_apart(
    study: Study, wanted: Mapping[str, WideTable], by_visit: Mapping[str, str]
) -> bool:
    event = study.event
    if event is None or not by_visit or wanted[event.status].table.name in by_visit.values():
        return False
    if event.time is None or event.time in by_visit:
        message = (
            f"{event.status!r} is in another table than the visits, so it needs a `time` beside "
            "it. For a yes or no, name it in `outcomes` instead."
        )
        raise InvalidError.at("invalid_study", ["body", "study", "event"], message)
    return True
