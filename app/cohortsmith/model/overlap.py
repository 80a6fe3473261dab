"""Warnings about treatments that the covariates predict too well."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from cohortsmith.errors import Notice
from cohortsmith.frengression.data.plan import ATTENDED
from cohortsmith.frengression.data.training_data import TrainingData
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.fit import Fit
from cohortsmith.model.layout import CohortLayout

_LEAST_UNEXPLAINED = 0.05  # of a treatment's variance; it inflates the effect's twentyfold
# Overlap is poor where over a quarter of subjects have a tenth of the usual chance of some arm.
RARE, MOST_RARELY_TREATED = 0.1, 0.25
# A covariate is named if, by itself, it explains this much of what they all do.
_CHIEF_SHARE = 0.7
_MOST_COMPARED = 50_000  # enough for a share of variance


def overlap_warnings(layout: CohortLayout, data: TrainingData, fit: Fit) -> Iterator[Notice]:
    # Later decisions may follow from the first, as when nobody stops; regimes are checked then.
    decided = (data.attendance[0] == ATTENDED).nonzero()[:, 0]
    for index, (field, variable) in enumerate(
        zip(layout.of(layout.treatments), fit.model.design.treatments, strict=True)
    ):
        column = data.treatments[0, decided, index]
        if (len(column.unique()) < variable.states and field.levels) or len(column.unique()) == 1:
            continue
        actual, expected = variable.features(column), fit.expected_treatments[index][0, decided]
        by_all = float(((actual - expected).square().mean(0) / actual.var(0)).min())
        before = dict(zip(layout.covariates, data.baseline.T, strict=True))
        if field.name not in layout.early:
            before |= zip(layout.visit_covariates, data.covariates[0].T, strict=True)
        units = _assigned_apart(data, decided, column)
        unexplained = _unexplained(actual[units], list(before.values()), decided[units])
        alone = dict(zip(before, unexplained, strict=True))
        by_one, name = min(((left, name) for name, left in alone.items()), default=(1.0, None))
        chief = name if 1 - by_one > _CHIEF_SHARE * (1 - by_all) else None

        if min(by_all, by_one) < _LEAST_UNEXPLAINED:
            cause = (
                f"The covariate {chief!r} all but determines"
                if chief
                else "Together, the covariates all but determine"
            )
            detail = (
                f"{cause} {field.name!r}, so the data say little of its effect and no intervals "
                "are given. Leave out any covariate that encodes the treatment; name one that "
                "marks groups randomised together as `cluster`."
            )
            yield Notice(code="treatment_determined", detail=detail)
        elif field.levels and (rare := _rarely_treated(variable, expected)) > MOST_RARELY_TREATED:
            cause = f", chiefly because of {chief!r}" if chief else ""
            detail = (
                f"{rare:.0%} of subjects are very unlikely to get some arm of {field.name!r}"
                f"{cause}. For them the effect is extrapolated from other subjects."
            )
            yield Notice(code="poor_overlap", detail=detail)


def _assigned_apart(data: TrainingData, rows: Tensor, given: Tensor) -> Tensor:
    """One of the rows for each cluster and arm, or a cluster's size would seem to fix its arm."""
    if data.clusters is None:
        return torch.arange(len(rows))
    cells = torch.stack([data.clusters[rows].double(), given], 1).numpy()
    firsts = np.unique(cells, axis=0, return_index=True)[1]
    is_whole = len(firsts) == len(data.clusters[rows].unique())
    return torch.from_numpy(firsts) if is_whole else torch.arange(len(rows))


def _unexplained(actual: Tensor, covariates: Sequence[Tensor], rows: Tensor) -> Iterator[float]:
    """The share of a treatment's variance that each covariate leaves by itself.

    Neighbours in the covariate's order differ only by that part, whatever the relation's shape.
    """
    # Ties are shuffled, or a file sorted by arm would make each look like the arm's cause.
    shuffled = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    shuffled = shuffled[:_MOST_COMPARED]
    actual, rows = actual[shuffled], rows[shuffled]
    for covariate in covariates:
        steps = actual[covariate[rows].argsort(stable=True)].diff(dim=0)
        yield float((steps.square().mean(0) / (2 * actual.var(0))).nan_to_num(1.0).min())


def _rarely_treated(variable: Variable, expected: Tensor) -> float:
    shares = variable.shares.float()
    chances = expected / 2 + shares[-expected.shape[1] :]
    if len(shares) == 2:
        chances = torch.cat([1 - chances, chances], 1)
    return float((chances < RARE * shares).any(1).float().mean())
