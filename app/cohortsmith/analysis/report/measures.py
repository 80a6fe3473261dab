"""Summaries of one set of subjects, which plots and scores share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from cohortsmith.analysis.report.subjects import Subjects, design_matrix, modelled
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.spec.base import level_text

# No figure describes fewer subjects than this.
FEWEST = 5
_MOST_VISITS = 6
_MOST_ARMS = 6
# The noise of a visit that few reach would hide any gap in the others.
_LEAST_ATTENDED = 0.2


@dataclass(frozen=True)
class Feature:
    """One column at one visit."""

    field: CohortField
    visit: int
    label: str

    def of(self, subjects: Subjects) -> Numbers:
        return subjects.values[self.field.name][:, self.visit]


def features(
    layout: CohortLayout, subjects: Subjects, most_visits: int = _MOST_VISITS
) -> list[Feature]:
    """A repeated column counts at evenly spaced visits, the first and the last among them."""
    found = []
    for field in modelled(layout):
        table = subjects.values[field.name]
        counts = (~np.isnan(table)).sum(0)
        held = np.flatnonzero(counts > _LEAST_ATTENDED * counts.max())
        places = np.linspace(0, len(held) - 1, min(len(held), most_visits)).round().astype(int)
        for visit in held[places].tolist():
            when = f" @ {level_text(layout.time_label(visit) or 0)}" * (table.shape[1] > 1)
            found.append(Feature(field, visit, field.name + when))
    return found


def stacked(chosen: list[Feature], *groups: Subjects) -> Numbers:
    """The groups one after another, on a common scale."""
    everyone = Subjects.join(groups)
    return design_matrix([(each.field, each.of(everyone)) for each in chosen], len(everyone))


def rank_correlations(chosen: list[Feature], subjects: Subjects) -> Numbers:
    """Each pair uses the subjects who have both. NaN where that says nothing."""
    table = np.stack([each.of(subjects) for each in chosen], 1)
    ranks, held = np.nan_to_num(rankdata(table, axis=0, nan_policy="omit")), 1.0 - np.isnan(table)
    counts, sums = held.T @ held, ranks.T @ held
    spreads = counts * (np.square(ranks).T @ held) - np.square(sums)
    usable = (counts >= 2 * FEWEST) & (spreads > 0) & (spreads.T > 0)
    scale = np.sqrt(np.where(usable, spreads * spreads.T, 1))
    return np.where(usable, (counts * (ranks.T @ ranks) - sums * sums.T) / scale, np.nan)


def incidence(layout: CohortLayout, subjects: Subjects, times: Numbers) -> Numbers:
    """Aalen and Johansen's risk of the event: 1 - Kaplan-Meier, where nothing competes."""
    assert layout.event is not None
    subjects = subjects.take(np.flatnonzero(subjects.end > subjects.entries))
    status, entries = subjects.values[layout.event.status][:, 0], np.sort(subjects.entries)
    moments, places, leaving = np.unique(subjects.end, return_inverse=True, return_counts=True)
    at_risk = leaving[::-1].cumsum()[::-1] - (len(entries) - np.searchsorted(entries, moments))
    free = np.cumprod(1 - np.bincount(places, status < layout.event.causes) / at_risk)
    risk = np.cumsum(np.append(1, free[:-1]) * np.bincount(places, status == 0) / at_risk)
    followed = np.searchsorted(entries, times) - (subjects.end < times[:, None]).sum(1) >= FEWEST
    return np.where(followed, np.append(0, risk)[np.searchsorted(moments, times, "right")], np.nan)


def event_times(layout: CohortLayout) -> Numbers:
    timed = layout.event and layout.event.time
    horizon = layout.event.horizon if layout.event else 0
    return np.linspace(0, horizon, 61) if timed else np.array(layout.schedule)


def visit_means(table: Numbers) -> Numbers:
    counts = (~np.isnan(table)).sum(0)
    return np.where(counts >= FEWEST, np.nansum(table, 0) / counts.clip(1), np.nan)


def arms(field: CohortField, subjects: Subjects, basis: Subjects) -> dict[str, NDArray[np.intp]]:
    """Who starts on each arm. A dose is split at its median in `basis`."""
    visit = int((~np.isnan(basis.values[field.name])).any(0).argmax())  # the first that gives it
    first = subjects.values[field.name][:, visit]
    if field.levels and field.codes:
        pairs = list(zip(field.levels, field.codes, strict=True))[:_MOST_ARMS]
        return {level_text(level): np.flatnonzero(first == code) for level, code in pairs}
    middle = float(f"{np.nanmedian(basis.values[field.name][:, visit]):.3g}")
    return {
        f"up to {middle:g}": np.flatnonzero(first <= middle),
        f"over {middle:g}": np.flatnonzero(first > middle),
    }


def listed(values: Numbers) -> list[float | None]:
    return [None if np.isnan(value) else float(f"{value:.6g}") for value in values]
