"""Chooses the likeliest endpoint among the parameters of a stacked table."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.recodings import determines
from cohortsmith.model.suggesting.words import words
from cohortsmith.model.trial.reading import parameter_names

_MOST_TRIED = 8  # a total is among the largest of the parameters
_MOST_ROWS = 2000
_NEARLY_ALL = 0.9  # a total may be prorated where an item is missing


@dataclass(frozen=True)
class Parameter:
    """`text` has its code and its labels, as words."""

    name: str
    text: str
    rows: pl.DataFrame

    def mentions(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.text))


def parameters_of(draft: Draft) -> list[Parameter]:
    """In the table's own order, by its codes or else by its rows."""
    by = draft.study["stacked"]["by"]
    rows = draft.rows
    for number in draft.standard("PARAMN"):
        rows = rows.sort(number.name, maintain_order=True, nulls_last=True)
    labels = [
        column.name
        for column in draft.columns.values()
        if column.dtype == "string" and determines(rows[by[0]], rows[column.name])
        if draft.varies(column.name)
    ]
    found = []
    for part in rows.partition_by(by, maintain_order=True):
        name = parameter_names(part.head(1), by)[0]
        text = " / ".join(words(part[label][0] or "") for label in labels)
        found.append(Parameter(name, text, part))
    return found


def find_sum(draft: Draft, parameters: list[Parameter]) -> tuple[Parameter, int] | None:
    """The parameter that is the sum of most others, and of how many."""
    study = draft.study
    value, keys = study["stacked"]["value"], [study["subject"], *filter(None, [study.get("visit")])]
    if not draft.rows[value].dtype.is_numeric():
        return None
    cells = draft.rows[keys].unique(maintain_order=True).head(_MOST_ROWS)
    columns = [
        cells.join(each.rows.unique(keys), on=keys, how="left", maintain_order="left")[value]
        for each in parameters
    ]
    wide = np.stack([column.cast(pl.Float64).to_numpy() for column in columns], 1)
    sizes = np.nan_to_num(wide).sum(0) / np.maximum(np.isfinite(wide).sum(0), 1)
    sums = [(_count_items(wide, k), -k) for k in np.argsort(-sizes)[:_MOST_TRIED].tolist()]
    items, place = max(sums)
    return (parameters[-place], items) if items > 1 else None


def _count_items(wide: np.ndarray, total: int) -> int:
    rows = wide[np.isfinite(wide[:, total])]
    beside = np.isfinite(rows).sum(0) >= _NEARLY_ALL * len(rows)
    beside[total] = False
    rows = rows[np.isfinite(rows[:, beside]).all(1)]
    items, totals = rows[:, beside], rows[:, total]
    if not 1 < items.shape[1] < len(rows) / 2 or totals.std() == 0:
        return 0
    weights = np.linalg.lstsq(items, totals)[0].round().clip(0, 1)
    agree = abs(items @ weights - totals) <= 0.05 * totals.std()
    return int(weights.sum()) if agree.mean() >= _NEARLY_ALL else 0
