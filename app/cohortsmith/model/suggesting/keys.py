"""Finds what tells a subject's rows apart: the visit, the parameter, or the time of occurrence."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.recodings import are_twins
from cohortsmith.model.suggesting.words import by_likelihood, is_named, mentions, words
from cohortsmith.spec.tables import MOST_PARAMETERS
from cohortsmith.tables.columns import Column, could_be_levels

# Each list has the likeliest first.
_VISITS = ("avisitn", "visitnum|(visit|vis) ?(n|no|num|number|id)?", "avisit")
_TIMES = (
    r"((study|visit|nominal|planned) )?(week|wk|month|day|year)s?( (n|no|num|number))?"
    "|time ?(point)?|period|wave|cycle|occasion|t",
)
_VISIT_LABEL = re.compile(
    r"\b(base ?line|screening|(week|wk|w|month|m|day|d|year|visit|v|cycle) \d+"
    r"|\d+ (week|month|day|year)s?)\b"
)
_PARAMETERS = (
    "paramcd|[a-z]{2}testcd|qnam",
    "(param|parameter|test|analyte|measure|item|question|endpoint) ?(cd|code|id)",
    "((lab|vital) )?(param|parameter|test|analyte|variable|question|assay)( name)?",
)
_TIME_POINTS = (
    "atptn|[a-z]{2}tptnum",
    "atpt|[a-z]{2}tpt|time ?point( (n|no|num|number))?",
    "basetype|[a-z]{2}(pos|loc|lat|spec|eval)|position|side|eye|reading|replicate",
)
_VALUES = (
    "aval|[a-z]{2}stresn",
    "((numeric|test|lab|analysis) )?(value|val|result|score|reading|measurement)",
    "avalc|[a-z]{2}(stresc|orres)",
)
_NO_VALUE = "base|baseline|chg|pchg|change|seq|day|dy|ady|low|high|limit|cnsr|censored"
_ONSETS = (
    "astdt",
    "astdtm|[a-z]{2}stdtc",
    r"(\w+ )*(start|started|onset|began|begin)( \w+)*",
    "astdy|[a-z]{2}stdy|adt|[a-z]{2}dtc",
)
_SEQUENCE = r"[a-z]{0,2}seq|(\w+ )?(seq|sequence)( (no|num|number))?"
_TERM = r"[a-z]{2}(term|decod|trt)|(adverse event|ae|preferred|reported|verbatim)( term)?"
_USUAL = 0.7  # of rows lie at planned visits and parameters; the rest are unscheduled or rare
_MOST_KEYS = 4  # that `by` takes


def possible_visits(draft: Draft, *, is_linked: bool) -> Iterator[tuple[str, str]]:
    """Each column and why, the likeliest first. In a lone table, any `day` is a visit."""
    usable = [
        column
        for column in _changing(draft)
        if column.type != "date" and 2 * draft.rows[column.name].count() >= draft.rows.height
    ]
    is_trusted = not is_linked and not _is_follow_up(draft)
    times = [c for c in by_likelihood(usable, _TIMES) if is_trusted or _is_schedule(draft, c.name)]
    if is_linked:  # of a `day` and a `week`, the planned one
        times.sort(key=lambda column: not _is_planned(draft, [column.name]))
    named = by_likelihood(usable, _VISITS) + times
    for column in named:
        yield _as_number(draft, column, usable), "is named as their visit or time"
    labelled = [c for c in usable if c not in named and _has_visit_labels(draft, c)]
    for column in labelled:
        yield _as_number(draft, column, usable), "holds the labels of visits"
    has_none = not (named or labelled or by_likelihood(draft.free(), _VISITS))
    if is_linked and has_none and (unnamed := _unnamed_visit(draft, usable)):
        yield unnamed, "takes the same few values for most of them, as planned visits do"


def _changing(draft: Draft) -> list[Column]:
    return [column for column in draft.free() if draft.changes(column.name)]


def _is_follow_up(draft: Draft) -> bool:
    """Whether it has one row for each subject and parameter, so that a `time` is a value."""
    return any(not draft.repeats(c.name) for c in named_as_parameter(draft.free()))


def _has_visit_labels(draft: Draft, column: Column) -> bool:
    if column.dtype != "string" or not column.levels:
        return False
    found = [bool(_VISIT_LABEL.search(words(str(level)))) for level in column.levels]
    return 2 * sum(found) > len(found) and _is_planned(draft, [column.name])


def _as_number(draft: Draft, visit: Column, usable: list[Column]) -> str:
    """Labels need not say their order, where their codes do."""
    own = draft.rows[visit.name]
    numbers = [] if own.dtype.is_numeric() else [draft.rows[c.name] for c in usable]
    twins = (each for each in numbers if each.dtype.is_numeric() and are_twins(own, each))
    return next(twins, own).name


def _subjects_in_cell(draft: Draft, keys: Sequence[str]) -> pl.Series:
    """For each row, the share of subjects who have a row with its values of `keys`."""
    subjects = draft.rows[draft.study["subject"]]
    rows = pl.DataFrame({"id": subjects, "cell": draft.rows[list(keys)].to_struct()})
    return rows.select(pl.col("id").n_unique().over("cell") / subjects.n_unique()).to_series()


def _is_planned(draft: Draft, keys: Sequence[str], share: float = 1 / 3) -> bool:
    return bool((_subjects_in_cell(draft, keys) >= share).sum() >= _USUAL * draft.rows.height)


def _is_schedule(draft: Draft, name: str) -> bool:
    """Visits are planned, or at least start together. Occurrences do neither."""
    times = draft.rows[name]
    at_first = _subjects_in_cell(draft, [name]).filter(times == times.min())
    return _is_planned(draft, [name]) or (len(at_first) > 0 and at_first[0] >= _USUAL)


def _unnamed_visit(draft: Draft, usable: list[Column]) -> str | None:
    labels = [c.name for c in usable if c.dtype == "string" and _could_be_key(draft, c)]
    if any(not draft.repeats(name) for name in labels):
        return None
    found = []
    for name in (c.name for c in usable if draft.rows[c.name].dtype.is_numeric()):
        if not _could_be_key(draft, draft.columns[name]) or _counts_rows(draft, name):
            continue
        if not any(are_twins(draft.rows[name], draft.rows[label]) for label in labels):
            repeats = min(draft.repeats(name, label) for label in [name, *labels])
            found.append((repeats, draft.count_values(name), name))
    return min(found)[2] if found and min(found)[0] <= (1 - _USUAL) * draft.rows.height else None


def _counts_rows(draft: Draft, name: str) -> bool:
    """Whether it runs 1, 2, 3 to an end that few subjects reach, as a number of events does."""
    values = draft.rows[name]
    if draft.repeats(name) or values.min() != 1 or values.max() != values.n_unique():
        return False
    return bool(_subjects_in_cell(draft, [name]).filter(values == values.max())[0] < 1 / 3)


def _could_be_key(draft: Draft, column: Column) -> bool:
    return (
        column.type != "date"
        and not is_named(column, "|".join([_SEQUENCE, *_VALUES]))
        and could_be_levels(draft.rows[column.name], MOST_PARAMETERS)
        and _is_planned(draft, [column.name], 1 / 2)
    )


def find_parameters(draft: Draft, visit: str | None) -> list[str]:
    """The columns that part the rows of one subject and visit: a parameter, then time points."""
    keys, by = [visit] if visit else [], list[str]()
    free = [c for c in draft.free() if c.name != visit and not named_as_value([c])]
    # A row number parts any rows.
    usable = [c for c in free if not visit or draft.repeats(c.name)]
    while len(by) < _MOST_KEYS and (repeats := draft.repeats(*keys, *by)):
        left = {c.name: draft.repeats(*keys, *by, c.name) for c in usable if c.name not in by}
        parting = [c for c in usable if left.get(c.name, repeats) < repeats]
        named = by_likelihood(parting, _TIME_POINTS if by else _PARAMETERS)
        if named:
            best = min(named, key=lambda column: left[column.name]) if by else named[0]
        elif unnamed := _unnamed_key(draft, parting, [*keys, *by], left, is_first=not by):
            best = unnamed
        else:
            break
        by.append(best.name)
    is_known = by and (visit or is_named(draft.columns[by[0]], "|".join(_PARAMETERS)))
    return by if is_known or (by and _is_planned(draft, by, _USUAL)) else []


def _unnamed_key(
    draft: Draft, parting: list[Column], keys: list[str], left: dict[str, int], *, is_first: bool
) -> Column | None:
    """Any measurement parts a few repeated rows, so it takes many."""
    subject, repeats = draft.study["subject"], draft.repeats(*keys)
    if 2 * repeats < draft.count_values(subject):
        return None
    if is_first:
        whole = [c for c in parting if not draft.rows[c.name].has_nulls()]
        found = [c for c in whole if left[c.name] <= _USUAL * repeats and _could_be_key(draft, c)]
    else:
        # Time points are the same for most subjects who have the parameter, and repeats are not.
        own = replace(draft, rows=draft.rows.filter(draft.rows[[subject, *keys]].is_duplicated()))
        found = [
            column
            for column in parting
            if left[column.name] <= (1 - _USUAL) * repeats and column.type != "date"
            if not is_named(column, "|".join([_SEQUENCE, *_VISITS]))
            and _is_planned(own, [*keys, column.name])
        ]

    def rank(column: Column) -> tuple[int, bool, float]:
        """Of twins, a code in words is the best name."""
        lengths = draft.rows[column.name].cast(pl.String).str.len_chars()
        return left[column.name], column.dtype != "string", int(lengths.sum()) / lengths.count()

    return min(found, key=rank, default=None)


def named_as_parameter(columns: Sequence[Column]) -> list[Column]:
    return by_likelihood(columns, _PARAMETERS)


def named_as_value(columns: Sequence[Column]) -> list[Column]:
    return by_likelihood(columns, _VALUES)


def find_value(draft: Draft, by: Sequence[str], visit: str | None) -> str | None:
    """The column that holds each parameter's value."""
    keys = [*by, *([visit] if visit else [])]
    free = [c for c in draft.free() if c.name not in keys and c.type != "date"]
    if named := named_as_value(free) or draft.standard("QVAL"):
        return named[0].name
    cells = draft.rows[keys].n_unique()
    numbers = [
        column
        for column in free
        if draft.rows[column.name].dtype.is_numeric() and not mentions(column, _NO_VALUE)
        if draft.rows[[*keys, column.name]].n_unique() > cells and draft.changes(column.name)
    ]
    if visit:
        # A baseline is the same at each visit, and a study day for each parameter.
        numbers = [
            column
            for column in numbers
            if all(
                draft.repeats(*part, column.name) < draft.repeats(*part) for part in (by, [visit])
            )
        ]
    else:
        numbers = numbers or [c for c in free if draft.rows[c.name].dtype.is_numeric()]
        numbers = [c for c in numbers if draft.changes(c.name)]
    best = min(numbers, key=lambda c: (c.type == "binary", c.missing), default=None)
    return best.name if best else None


def lists_occurrences(draft: Draft) -> bool:
    """Whether it has the terms of events or of medications, and no parameters."""
    columns = list(draft.columns.values())
    terms, parameters = by_likelihood(columns, [_TERM]), named_as_parameter(columns)
    has_terms, has_parameters = (
        any(draft.changes(c.name) for c in each) for each in (terms, parameters)
    )
    return has_terms and not has_parameters


def find_onset(draft: Draft) -> tuple[str, bool] | None:
    """When each row occurs, and whether its name says so."""
    changing = _changing(draft)
    dates = [column for column in changing if column.type == "date"]
    numbers = [c for c in changing if draft.rows[c.name].dtype.is_numeric() and c not in dates]
    if named := by_likelihood(dates, _ONSETS) + by_likelihood(numbers, _ONSETS):
        return named[0].name, True
    times = [c for c in numbers if mentions(c, "day|days|dy|week|month|time|visit|visitnum")]
    found = sorted(dates, key=lambda c: c.missing) + times + by_likelihood(numbers, [_SEQUENCE])
    found += [c for c in numbers if _counts_rows(draft, c.name)]
    return (found[0].name, False) if found else None
