"""Finds flags that mark a subject's first occurrence, of any kind or of each term."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
import polars as pl

from cohortsmith.model.field import Numbers
from cohortsmith.model.linked.occurrences import FirstFlag
from cohortsmith.rules.columns import FEWEST_SHARING, Flags, Positions
from cohortsmith.spec.base import Level
from cohortsmith.spec.rules import RuleSummary

_MOST_LEVELS = 12  # of a column that says which rows count
_MOST_CONDITIONS = 2
_MOST_SLIPS = 0.02


def find_firsts(
    columns: Mapping[str, pl.Series],
    coded: Collection[str],
    terms: Sequence[str],
    subjects: Positions,
    times: Numbers,
) -> dict[str, FirstFlag]:
    """The `coded` columns follow from a term. `terms` name one of each tier, the broadest first."""
    flags = [name for name, own in columns.items() if own.n_unique() == 2 and name not in coded]
    found: dict[str, FirstFlag] = {}
    for name in flags:
        # One flag that is mostly blank would only explain another by chance.
        rest = {
            other: own
            for other, own in columns.items()
            if other not in (name, *found) and not (other in flags and own.has_nulls())
        }
        fitting = (
            flag
            for raised in columns[name].drop_nulls().unique().sort(descending=True)
            for flag in _fitting(columns[name], raised, rest, terms, subjects, times)
        )
        needed = {each for flag in found.values() for each in flag.where}
        if name not in needed and (flag := next(fitting, None)):
            found[name] = flag
    return found


def _fitting(
    series: pl.Series,
    raised: Level,
    columns: Mapping[str, pl.Series],
    terms: Sequence[str],
    subjects: Positions,
    times: Numbers,
) -> Iterator[FirstFlag]:
    marked = (series == raised).fill_null(False).to_numpy()
    plain = FirstFlag(raised=raised, lowered=series.filter(~marked)[0])
    grouped = [
        (by, plain.model_copy(update={"by": by}).groups(columns, subjects)) for by in (None, *terms)
    ]
    grouped = [(by, own) for by, own in grouped if len(np.unique(own[marked])) == marked.sum()]
    shared = [
        (name, values[0])
        for name, own in (columns.items() if grouped else ())
        if own.n_unique() <= _MOST_LEVELS
        if (values := own.filter(marked)).n_unique() == 1 and values[0] is not None
    ]
    for count in range(_MOST_CONDITIONS + 1):
        for conditions in combinations(shared, count):
            flag = plain.model_copy(update={"where": dict(conditions)})
            among = flag.among(columns, len(subjects))
            is_telling = among.sum() - marked.sum() >= FEWEST_SHARING
            for by, groups in grouped if is_telling or (count and flag.lowered is None) else ():
                if _marks_firsts(marked, among, groups, times):
                    yield flag.model_copy(update={"by": by})


def _marks_firsts(marked: Flags, among: Flags, groups: Positions, times: Numbers) -> bool:
    distinct, places = np.unique(groups[among], return_inverse=True)
    if len(distinct) - marked.sum() > _MOST_SLIPS * marked.sum():
        return False
    earliest = np.full(len(distinct), np.inf)
    np.fmin.at(earliest, places, times[among])
    late = (times[among] > earliest[places]) & marked[among]
    return bool(late.sum() <= _MOST_SLIPS * marked.sum())


def summary_of(name: str, flag: FirstFlag) -> RuleSummary:
    each = f" of each {flag.by}" if flag.by else ""
    where = " and ".join(f"{column} is {level!r}" for column, level in flag.where.items())
    text = f"{name} is {flag.raised!r} in a subject's first row{each}"
    text += f" where {where}." if where else "."
    return RuleSummary(
        kind="order", columns=[name, *filter(None, [flag.by]), *flag.where], text=text
    )
