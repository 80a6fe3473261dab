"""Checks a model's rules against its own samples, so that `kept` is never taken on trust."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl
import pyarrow as pa

from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.rules.columns import rows_of
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.rules.evaluation import broken
from cohortsmith.rules.rows import Rows
from cohortsmith.spec.queries import Intervention, SampleRequest

_ROWS = 8192
_MOST_ARMS = 4


def sampled_rows(model: FittedModel, request: SampleRequest, read_as: CohortLayout) -> Rows:
    """The very rows that a user would be sent."""
    frame = pl.DataFrame(pa.Table.from_batches(Cohort(model, request, 0, "body").batches()))
    layout, subjects = model.layout, np.arange(frame.height)
    visits = np.zeros(frame.height, np.intp)
    if layout.visit:
        subjects = frame[layout.with_role("subject")[0].name].rle_id().to_numpy().astype(np.intp)
        visits = layout.visits_of(frame[layout.visit])
    return rows_of(read_as, frame, subjects, visits)


def with_checked_rules(model: FittedModel) -> FittedModel:
    rules = [rule.model_copy() for rule in model.columns.rules.rules]
    for do in _regimes(model.layout) if any(rule.kept for rule in rules) else ():
        request = SampleRequest(n=max(128, _ROWS // model.simulator.cost), do=do)
        rows = sampled_rows(model, request, model.layout)
        for rule in rules:
            if rule.kept and (share := broken(rule.test, rows).mean()):
                under = "under an intervention" if do else "drawn"
                rule.kept = False
                rule.reason = f"It cannot be kept with the rest in {share:.2%} of the rows {under}."
    checked = model.columns.rules.model_copy(update={"rules": rules})
    return replace(model, columns=model.columns.changed(rules=checked))


def _regimes(layout: CohortLayout) -> Iterator[Intervention]:
    """An intervention makes pairs of covariates and arms that the real rows may lack."""
    yield {}
    treatment = layout.by_name[layout.treatments[0]]
    if any(treatment.name in rule.columns for rule in layout.rules.enforced):
        for arm in (treatment.levels or [])[:_MOST_ARMS]:
            yield {treatment.name: arm}
