"""Keeps visits within their subject's follow-up wherever the other rules allow.

A few real visits come after the recorded end, as when a dropout is asked back, so that is no rule.
"""

from collections.abc import Iterator

import polars as pl

from cohortsmith.model.field import CohortField
from cohortsmith.model.linked.known import COHORT
from cohortsmith.model.linked.occurrences import as_numbers
from cohortsmith.model.rules.columns import is_partial_date
from cohortsmith.model.trial.grouping import Catalogue
from cohortsmith.rules.columns import Positions
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import call
from cohortsmith.spec.expression import Name

_MOST_LATE = 0.15


def seldom_late(
    catalogue: Catalogue, date: CohortField, series: pl.Series, subjects: Positions
) -> Iterator[Rule]:
    """For the date of the subject's that the fewest visits come after, if any do."""
    if date.type != "date" or not date.varies or is_partial_date(date):
        return
    known, dates = catalogue.known.of_subjects, as_numbers(date, series)
    late = {
        name: int((dates > as_numbers(field, known[name])[subjects]).sum())
        for name in catalogue.readable
        if catalogue.makers[name] == COHORT and name in known
        if (field := catalogue.fields[name]).type == "date" and not is_partial_date(field)
        if known[name].null_count() <= _MOST_LATE * len(known[name])
    }
    if ends := [name for name, count in late.items() if 0 < count <= _MOST_LATE * len(dates)]:
        end = min(ends, key=late.__getitem__)
        test = call("<=", Name(date.name), Name(end))
        rule = Rule.of("order", test, f"{date.name} is never after {end}.")
        reason = f"{late[end] / len(dates):.1%} of real visits are. Samples keep it where they can."
        yield rule.model_copy(update={"kept": False, "preferred": True, "reason": reason})
