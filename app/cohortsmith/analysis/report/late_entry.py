"""Synthetic subjects as the study would have seen them: only if they survive to enter it."""

import math

import numpy as np

from cohortsmith.analysis.report.subjects import Subjects, sampled_subjects
from cohortsmith.errors import Notice
from cohortsmith.model.fitted import FittedModel
from cohortsmith.spec.queries import SampleRequest

_LEAST_SURVIVING = 0.05  # bounds an entry time's weight, and so the subjects drawn

TRUNCATED = Notice(
    code="compared_with_late_entry",
    detail="Some real subjects entered late. To compare like with like, this report gives "
    "synthetic subjects such entry times too, and keeps those who survive to them. Samples "
    "themselves are followed from the start.",
)


def sampled_like(model: FittedModel, real: Subjects | None, n: int, seed: int) -> Subjects:
    """About `n` subjects."""
    drawn = sampled_subjects(model, SampleRequest(n=n), seed)
    if real is None or real.entry is None:
        return drawn
    # Late times are scarcer among real entries than they were among all who might have entered.
    surviving = 1 - np.searchsorted(np.sort(drawn.end), real.entry, "right") / n
    weights = 1 / surviving.clip(min=_LEAST_SURVIVING)
    if more := math.ceil(n * (weights.mean() - 1)):
        drawn = Subjects.join(
            [drawn, sampled_subjects(model, SampleRequest(n=more, offset=n), seed)]
        )
    entry = np.random.default_rng(seed).choice(real.entry, len(drawn), p=weights / weights.sum())
    layout = model.layout
    # The visit in whose period a subject enters is their first.
    following = [*layout.period_starts[1:], math.inf]
    timed = layout.event and layout.event.time
    unseen = np.array(following if timed else layout.schedule) <= entry[:, None]
    values = {
        name: np.where(unseen, np.nan, table) if table.shape[1] > 1 else table
        for name, table in drawn.values.items()
    }
    return Subjects(values, drawn.end, entry).take(np.flatnonzero(drawn.end > entry))
