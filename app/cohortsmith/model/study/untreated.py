"""Finds the visits at which nobody is given a treatment."""

import numpy as np

from cohortsmith.model.study.panel import Panel
from cohortsmith.model.study.pre_treatment import FEWEST_AT_A_VISIT
from cohortsmith.spec.study import Study


def untreated_times(panel: Panel, study: Study, fewest_first: int) -> dict[str, list[float]]:
    """By treatment, the visits at which it is blank for all. A few stray rows are no such visit.

    One that comes before any treatment could be the study's first, which needs `fewest_first`.
    """
    found = {}
    visits, rows = np.unique(panel.visits, return_counts=True)
    for name in study.treatments:
        given = panel.visits[panel.frame[name].is_not_null().to_numpy()]
        if not len(given):
            continue
        enough = rows >= np.where(visits < given.min(), fewest_first, FEWEST_AT_A_VISIT)
        blank = visits[enough & ~np.isin(visits, given)]
        # An arm that is written down at the first visit alone holds at all the rest.
        if (blank < given.min()).any() or panel.changes(name).any():
            found[name] = panel.schedule[blank].tolist()
    return found
