"""Whether arms differ, far beyond chance, at visits that seem to come before treatment."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from scipy.special import fdtrc

from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.study.panel import Panel

_BY_CHANCE = 0.001  # of randomised trials, at most, are asked for a choice that they do not need
_ROWS_A_TERM = 5  # with fewer, adjusting costs the test more than it gains
_MOST_CELLS = 10**7  # in the adjusted regression, which runs while a request waits


def differing_columns(layout: CohortLayout, panel: Panel, visits: range) -> list[str]:
    """By F tests on ranks, with and without the fixed covariates, and Bonferroni's bound."""
    chances = list[tuple[str, float]]()
    for visit in visits:
        rows = panel.frame.filter(panel.visits == visit)
        arms, fixed = _terms(rows, layout.of(layout.treatments)), layout.of(layout.covariates)
        width = sum(len(field.levels or [0]) for field in fixed)
        adjusts = width * _ROWS_A_TERM < rows.height < _MOST_CELLS / max(1, width)
        known = _terms(rows, fixed if adjusts else [])
        # At the first visit, covariates come before an arm whatever is assumed.
        covariates = layout.repeated if visit or layout.early else []
        for field in layout.of([*layout.outcomes, *covariates]):
            seen = rows[field.name].is_not_null().to_numpy()
            for values in _terms(rows.filter(seen), [field]).T if seen.any() else ():
                chances += [(field.name, p) for p in _chances(values, arms[seen], known[seen])]
    return sorted({name for name, chance in chances if chance * len(chances) < _BY_CHANCE})


def _terms(rows: pl.DataFrame, fields: list[CohortField]) -> Numbers:
    """[rows, terms]: ranks from 0 to 1, and the indicators of levels that have no order."""
    terms = [np.empty((rows.height, 0))]
    for field in fields:
        values = field.encode(rows[field.name])
        if field.type == "categorical":
            terms.append(1.0 * (values[:, None] == np.array(field.codes)[1:]))
        else:
            ranks = pl.Series(values, nan_to_null=True).rank()
            terms.append((ranks / max(1, ranks.count())).fill_null(0.5).to_numpy()[:, None])
    return np.concatenate(terms, 1)


def _chances(values: Numbers, arms: Numbers, known: Numbers) -> Iterator[float]:
    """The p-value of the arms by themselves, then beside what is `known`."""

    def fit(*terms: Numbers) -> tuple[float, int]:
        design = np.column_stack([np.ones(len(values)), *terms])
        slopes, _, rank, _ = np.linalg.lstsq(design, values)
        return float(np.square(values - design @ slopes).sum()), int(rank)

    for others in [(), (known,)] if known.size else [()]:
        (before, fewer), (after, rank) = fit(*others), fit(*others, arms)
        # A constant, or a copy of the column among the covariates, leaves only rounding.
        if fewer < rank < len(values) and before > 1e-9 * len(values):
            ratio = (before - after) / (rank - fewer) / max(after / (len(values) - rank), 1e-300)
            yield float(fdtrc(rank - fewer, len(values) - rank, max(ratio, 0)))
