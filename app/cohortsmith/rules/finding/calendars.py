"""Dates that keep to a calendar: weekdays, one day of the month, office hours."""

import calendar
import math
from collections.abc import Iterator

import numpy as np

from cohortsmith.rules.columns import Numbers, RuleColumn
from cohortsmith.rules.evaluation import evaluate
from cohortsmith.rules.finding.evidence import Search
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import call
from cohortsmith.spec.expression import Constant, Name, Node

_DAYS_OF_THE_MONTH = {1: "the first", 15: "the 15th", 0: "the last day"}
_FEWEST_YEARS = 3  # with fewer, months that are absent may only lie outside the study


def find_calendars(search: Search) -> Iterator[Rule]:
    dates = [column for column in search.columns if column.sort == "date"]
    for column in dates:
        values = search.distinct[column.name][0]
        yield from _rules(search, column, values[~np.isnan(values)], len(dates))


def _rules(search: Search, column: RuleColumn, values: Numbers, columns: int) -> Iterator[Rule]:
    """Each distinct date counts once."""
    name, scope = Name(column.name), {column.name: values}

    def is_convincing(share: float, choices: int, count: int = len(values)) -> bool:
        return search.is_convincing(count * math.log(share) / search.weight, columns * choices)

    local: Node = call("local", name, Constant(column.zone)) if column.zone else name
    where = f" in {column.zone}" if column.zone else ""
    days = len(np.unique(np.floor(evaluate(local, scope))))
    for day, words in _DAYS_OF_THE_MONTH.items():
        test = call("==", name, call("on_day", name, day))
        if evaluate(test, scope).all() and is_convincing(1 / 30, len(_DAYS_OF_THE_MONTH)):
            yield Rule.of("calendar", test, f"{column.name} is {words} of a month.")
            months = np.unique(evaluate(call("month", name), scope)).astype(int).tolist()
            spans_years = np.ptp(values) > _FEWEST_YEARS * 365
            if len(months) <= 4 and spans_years and is_convincing(len(months) / 12, 100):
                names = ", ".join(calendar.month_name[month] for month in months)
                test = call("in", call("month", name), *months)
                yield Rule.of("calendar", test, f"{column.name} falls in {names}.")
            return
    weekdays = np.unique(evaluate(call("weekday", local), scope)).astype(int).tolist()
    if len(weekdays) < 7 and is_convincing(len(weekdays) / 7, 7, days):
        names = ", ".join(calendar.day_name[day] for day in weekdays)
        words = "a weekday" if weekdays == [*range(5)] else f"one of {names}"
        test = call("in", call("weekday", local), *weekdays)
        yield Rule.of("calendar", test, f"{column.name} falls on {words}{where}.")
    hours = evaluate(call("hour", local), scope)
    opens, closes = math.floor(hours.min()), math.floor(hours.max()) + 1
    if np.ptp(hours) and closes - opens <= 20 and is_convincing((closes - opens) / 24, 300):
        on_the_hour = bool(hours.max() == closes - 1)
        last = call("<=" if on_the_hour else "<", call("hour", local), closes - on_the_hour)
        test = call("and", call(">=", call("hour", local), opens), last)
        text = f"{column.name} lies between {opens}:00 and {closes - on_the_hour}:00{where}."
        yield Rule.of("calendar", test, text)
