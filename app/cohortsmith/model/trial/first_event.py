"""Finds a time to an event, in another table, that is the time of a subject's first occurrence."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np
import polars as pl

from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.linked.occurrences import FirstEvent, as_numbers
from cohortsmith.model.trial.grouping import Catalogue
from cohortsmith.rules.columns import FEWEST_SHARING, Flags, Positions
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import call, constant, joined
from cohortsmith.spec.base import Level
from cohortsmith.spec.expression import Name

_MOST_STATUSES = 8
_MOST_TERMS, _MOST_LEVELS = 60, 4  # of a column that says which occurrences count


def find_first_event(
    catalogue: Catalogue,
    clock: CohortField,
    times: Numbers,
    subjects: Positions,
    coded: Mapping[str, pl.Series],
    drawn: Mapping[str, pl.Series],
) -> FirstEvent | None:
    """Occurrences may count by one of their `coded` terms, and by one of their `drawn` columns."""
    known, count = catalogue.known.of_subjects, catalogue.known.count
    fields = [catalogue.fields[name] for name in catalogue.readable if name in known]
    statuses = {
        had.tobytes(): (field.name, level)
        for field in reversed(fields)
        for level, had in _states(known[field.name], _MOST_STATUSES)
    }
    moments = {
        field.name: as_numbers(field, known[field.name])
        for field in fields
        if field.levels is None and (field.type == "date") == (clock.type == "date")
    }
    for (term, of_term), (where, of_where) in product(
        _conditions(coded, _MOST_TERMS, len(times)),
        list(_conditions(drawn, _MOST_LEVELS, len(times))),
    ):
        counted = of_term & of_where
        had = np.bincount(subjects[counted], minlength=count) > 0
        if (status := statuses.get(had.tobytes())) is None:
            continue
        earliest = np.full(count, np.inf)
        np.fmin.at(earliest, subjects[counted], times[counted])
        for name, own in moments.items():
            if np.array_equal(own[had], earliest[had]) and np.ptp(own[had]):
                return FirstEvent(
                    time=name, status=status[0], level=status[1], term=term, where=where
                )
    return None


def _states(series: pl.Series, most: int) -> Iterator[tuple[Level, Flags]]:
    if series.n_unique() <= most and not series.dtype.is_temporal():
        for level in series.drop_nulls().unique().sort():
            rows = (series == level).fill_null(False).to_numpy()
            if FEWEST_SHARING <= rows.sum() < len(rows):
                yield level, rows


def _conditions(
    columns: Mapping[str, pl.Series], most: int, rows: int
) -> Iterator[tuple[dict[str, Level], Flags]]:
    yield {}, np.ones(rows, np.bool_)
    for name, series in columns.items():
        yield from (({name: level}, own) for level, own in _states(series, most))


def rules_of(event: FirstEvent, clock: str) -> list[Rule]:
    """On the rows' drawn columns. Their terms are drawn to suit."""
    time, first = Name(clock), call("!=", Name(event.is_first), constant(True))
    met = [call("==", Name(name), constant(level)) for name, level in event.where.items()]
    counts = [call("==", Name(event.has_term), constant(True)), *met]
    which = " and ".join(f"{n} is {level!r}" for n, level in (event.term | event.where).items())
    row, had = f"row{f' where {which}' * bool(which)}", f"{event.status} is {event.level!r}"
    allowed = call(
        "and",
        call("==", Name(event.status), constant(event.level)),
        call(">=", time, Name(event.time)),
    )
    rules = [
        Rule.of(
            "formula",
            call("or", first, call("near", time, Name(event.time), 0)),
            f"Where {had}, {event.time} is the {clock} of the subject's first {row}.",
        ),
        Rule.of(
            "order",
            call("or", call("not", joined("and", counts)), allowed),
            f"A subject has a {row} only if {had}, and not before {event.time}.",
        ),
        *(
            Rule.of("exclusion", call("or", first, each), f"Where {had}, the subject has a {row}.")
            for each in met
        ),
    ]
    rules[0].columns = [clock, event.time, event.is_first]
    return [rule.model_copy(update={"expression": None}) for rule in rules]
