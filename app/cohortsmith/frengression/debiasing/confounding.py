"""Finds the curves in covariates along which confounding is left after a fit.

The outcome and propensity models tend to miss the same nonlinear terms, in the tails above all.
The product of their errors is a bias, unless the treatment residuals are cleared of those terms.
"""

import torch
from torch import Tensor

from cohortsmith.frengression.numerics.screening import orthonormal

# In standard deviations: they overlap, and reach into the tails.
_BUMPS, _BUMP_WIDTH = torch.linspace(-2.4, 2.4, 7), 0.88
_CURVES = 2 + len(_BUMPS)
_MOST_COVARIATES = 10  # each one's curves cost the effect some precision
_MOST_ROWS = 8192  # enough to rank covariates


def confounding_curves(
    covariates: Tensor, treatment_residuals: Tensor, residuals: Tensor, most: int
) -> Tensor:
    """[rows, up to `most`], in the numeric covariates that best explain both sets of residuals."""
    every = 1 + len(covariates) // _MOST_ROWS
    some = covariates[::every]
    left = (treatment_residuals[::every], residuals[::every, None].float())
    numeric = ((some.sort(0).values.diff(dim=0) > 0).sum(0) > _CURVES).nonzero()[:, 0]
    curves = _curves(some[:, numeric]).transpose(0, 1)
    bases = orthonormal(curves - curves.mean(1, keepdim=True))
    of_treatments, of_outcome = ((bases.mT @ each).square().sum((1, 2)) for each in left)
    ranked = numeric[(of_treatments * of_outcome).argsort(descending=True)]
    chosen = ranked[: min(_MOST_COVARIATES, most // _CURVES)]
    # They are nearly collinear, so they are scaled up until a unit ridge hardly touches them.
    return _curves(covariates[:, chosen]).flatten(1).mul_(10)


def _curves(columns: Tensor) -> Tensor:
    """[rows, columns, curves]: a line, a parabola and bumps."""
    points = columns[..., None]
    bumps = (points - _BUMPS).div_(_BUMP_WIDTH).square_().neg_().exp_()
    return torch.cat([points, points.square(), bumps], 2)
