"""Puts each row of a study with visits at a place in one schedule."""

import re
from contextlib import suppress

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cohortsmith.errors import Notice, RefusalError
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.study.fields import ordered_levels
from cohortsmith.rules.columns import FEWEST_SHARING
from cohortsmith.spec.base import Level
from cohortsmith.tables.columns import Column, sorted_levels

# Of the visits between a subject's first and last, fewer than this are kept only if times wander.
_LEAST_KEPT = 0.5
_EARLY = 0.05  # of first visits; fewer may be slips
_WANDERING = 0.1  # of the usual gap; first visits that differ by more are entries
_ALWAYS_A_SCHEDULE = 8  # so few distinct times were planned, however sparse
_SCREENING = re.compile(r"(?<![a-z])(pre.?)?screen(ing)?(?![a-z])", re.I)
_BASELINE = re.compile(r"(?<![a-z])base.?line(?![a-z])|^bl$", re.I)
_LATER = re.compile(r"(?<![a-z])(post|after|from|since)", re.I)
_ZERO_OR_LESS = re.compile(r"[a-z_ ]*(0+|(?<![a-z])-[0-9]+)[a-z ]*", re.I)


def is_before_treatment(label: Level) -> bool:
    """Whether a visit is at time 0 or less, or is called screening or baseline."""
    if not isinstance(label, str):
        return label <= 0
    named = _SCREENING.search(label) or _BASELINE.search(label) or _ZERO_OR_LESS.fullmatch(label)
    return bool(named) and not _LATER.search(label)


def is_well_past(schedule: Numbers, times: Numbers) -> NDArray[np.bool_]:
    """By over half the last gap. What happens then must not be dated back to the last visit."""
    reach = np.diff(schedule)[-1] / 2 if len(schedule) > 1 else np.inf
    return np.asarray(times > schedule[-1] + reach)


def nearest_visit(schedule: Numbers, times: Numbers) -> NDArray[np.intp]:
    """A tie goes to the earlier visit."""
    return np.searchsorted((schedule[1:] + schedule[:-1]) / 2, times)


def visit_field(column: Column, series: pl.Series, order: list[Level] | None) -> CohortField:
    """Labelled visits count as 1, 2, 3 and so on."""
    field = CohortField(name=column.name, role="visit", type="continuous", dtype=column.dtype)
    if column.problem and order is None:
        raise RefusalError(column.problem)
    if series.dtype.is_temporal():
        raise RefusalError(
            f"The visit column {column.name!r} holds dates. Turn them into the time since each "
            "subject's start."
        )
    if not series.dtype.is_numeric():
        if order is None and not column.ordered and series.dtype == pl.String:
            order = _from_baseline(column, series)
        field.type, field.levels = "ordinal", ordered_levels(column, series, order)
        field.order, field.codes = field.levels, [k + 1.0 for k in range(len(field.levels))]
    elif "int" in column.dtype:
        field.type = "integer"
    return field


def _from_baseline(column: Column, series: pl.Series) -> list[Level] | None:
    """Screening, baseline, then the other labels, if their own order is evident."""
    labels = [str(label) for label in sorted_levels(series)]
    early = [label for label in labels if is_before_treatment(label)]
    screening = [label for label in early if _SCREENING.search(label)]
    baseline = [label for label in early if _BASELINE.search(label) and label not in screening]
    rest = series.filter(~series.is_in([*screening, *baseline]))
    if (screening or baseline) and len(screening) < 2 and len(baseline) < 2:
        with suppress(RefusalError):  # the whole column's refusal says what to do
            later = ordered_levels(column, rest, None) if rest.n_unique() > 1 else [*rest.unique()]
            if not any(map(is_before_treatment, later)):
                return [*screening, *baseline, *later]
    return None


def choose_schedule(
    field: CohortField,
    times: Numbers,
    subjects: NDArray[np.intp],
    declared: list[float] | None,
    most: int,
    warnings: list[Notice],
    *,
    timed: bool,
) -> Numbers:
    """`times` and `subjects` are sorted by subject, then by time. An event may be `timed`."""
    distinct = np.unique(times)
    if declared is not None:
        if field.levels:
            raise RefusalError(
                f"{field.name!r} holds labels, so there is no scale for `visits`. Leave it out."
            )
        schedule = np.array(declared)
    elif (
        field.levels
        or _is_regular(distinct, times, subjects)
        or _are_codes(times, schedule := _even_schedule(times, subjects, most, timed))
    ):
        schedule = distinct
    else:
        detail = (
            f"The times in {field.name!r} are irregular, and were mapped to {len(schedule)} visits "
            f"from {schedule[0]:g} to {schedule[-1]:g}. Give your own schedule in `visits`."
        )
        warnings.append(Notice(code="schedule_chosen", detail=detail))
    if len(schedule) > most:
        raise RefusalError(
            f"{field.name!r} has {len(schedule):,} visits; the limit is {most:,}. Give a coarser "
            "schedule in `visits`, or raise COHORTSMITH_MAX_VISITS."
        )
    return schedule


def _is_regular(distinct: Numbers, times: Numbers, subjects: NDArray[np.intp]) -> bool:
    last = np.searchsorted(distinct, times[np.diff(subjects, append=-1) != 0])
    return len(distinct) <= _ALWAYS_A_SCHEDULE or len(times) >= _LEAST_KEPT * (last + 1).sum()


def _are_codes(times: Numbers, even: Numbers) -> bool:
    """Whether subjects share a few visit numbers, some far off, as 99 is for an early end."""
    counts = np.unique(times, return_counts=True)[1]
    return 2 * len(counts) < len(even) and bool(np.median(counts) >= FEWEST_SHARING)


def _even_schedule(times: Numbers, subjects: NDArray[np.intp], most: int, timed: bool) -> Numbers:
    """From the usual first visit, by the usual gap, for as long as some subjects are seen."""
    same = np.diff(subjects) == 0
    if not same.any():
        cure = (
            "If it is when they came under observation, name it as the event's `entry`, in place "
            "of `visit`. Otherwise leave"
            if timed
            else "Leave"
        )
        raise RefusalError(
            f"Every subject has one row, at a time of their own. {cure} `visit` out."
        )
    firsts = times[np.concatenate([[True], ~same])]
    start = float(np.median(firsts))
    lead = start - np.quantile(firsts, _EARLY)
    if timed and lead > _WANDERING * np.median(np.diff(times)[same]):
        # Most subjects enter late, and events may come before their first visit.
        start = max(0.0, float(firsts.min()))
    reach = float(np.quantile(times, 0.995)) - start
    gap = float(f"{max(float(np.median(np.diff(times)[same])), 1.1 * reach / most):.2g}")
    if (times == times.round()).all():
        gap = float(max(1, round(gap)))
    decimals = max(0, 1 - int(np.floor(np.log10(gap)))) * (not gap.is_integer())
    steps = np.arange(min(most, round(reach / gap) + 1), dtype=np.float64)
    return np.asarray(round(start, decimals) + gap * steps, np.float64).round(decimals)
