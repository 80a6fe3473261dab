"""Finds the curves in covariates along which confounding is left after a fit.

h and the assignment tend to miss the same bends, in the tails above all. Their errors then go
together, and the product is a bias unless the instruments are cleared of those bends.
"""

import torch
from torch import Tensor

from cohortsmith.frengression.screening import orthonormal

# In standard deviations.
_BUMPS, _BUMP_WIDTH = torch.linspace(-2.4, 2.4, 7), 0.88
_CURVES = 2 + len(_BUMPS)
_MOST_COVARIATES = 10
_MOST_ROWS = 8192


def confounding_curves(
    covariates: Tensor, instruments: Tensor, residuals: Tensor, most: int
) -> Tensor:
    """[rows, up to `most`], in the numeric covariates that explain most of both what is left of
    the treatments, `instruments` [rows, any], and what is left of the outcome."""
    every = 1 + len(covariates) // _MOST_ROWS
    some, left = covariates[::every], (instruments[::every], residuals[::every, None].float())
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
