"""The scale on which an outcome is modelled, and how its values are read off it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.grid import Grid
from cohortsmith.frengression.data.scale import FEWEST_SHARING, Scale, linear_scale, quantile_scale
from cohortsmith.frengression.data.variable import has_few_values
from cohortsmith.frengression.numerics import normal

_SPIKE_SHARE = 0.05  # a linear scale would smear a value that so many hold
_FEWEST_AT_A_BOUND = 3  # two may tie by rounding


@dataclass(frozen=True)
class Response:
    """A discrete outcome has `levels`, parted by thresholds on the latent scale."""

    scale: Scale
    levels: Tensor | None

    @property
    def thresholds(self) -> Tensor:
        """[1, levels - 1, 1], to be compared with latents [members, draws, rows]."""
        return self.scale.latents[1:-1:2].float()[None, :, None]

    @property
    def censoring_points(self) -> tuple[float, float]:
        """The latents beyond which every draw becomes the lowest or the highest value."""
        low, high = self.scale.encode(self.scale.limits.clamp(-1e300, 1e300))
        bounded = self.scale.limits.isfinite()
        return float(high[0]) if bounded[0] else -1e9, float(low[1]) if bounded[1] else 1e9


def describe_response(values: Tensor, inputs: Tensor, *, discrete: bool, dosed: bool) -> Response:
    """From observed values [rows] and the features [rows, width] that will predict them."""
    if discrete or has_few_values(values):
        return Response(quantile_scale(values, keep_every_value=True), values.unique())
    counts = values.unique(return_counts=True)[1]
    spikes = counts >= max(FEWEST_SHARING, _SPIKE_SHARE * len(values))
    scale = linear_scale(values)
    if spikes.any() or _ranks_fit_better(values, inputs):
        scale = quantile_scale(values)
    if dosed:
        scale = replace(scale, limits=_natural_limits(values, scale.grid))
    return Response(scale, None)


def _natural_limits(values: Tensor, grid: Grid) -> Tensor:
    """A dose-response curve must be free to leave the observed range, but not a true bound."""
    distinct, counts = values.unique(return_counts=True)
    least, most = float(distinct[0]), float(distinct[-1])
    low, high = -math.inf, math.inf
    if least >= 0:
        low = min(least, grid.step or least / 2)
        high = next((top for top in (1, 100) if 0.9 * top <= most <= top), high)
    elif most <= 0:
        high = max(most, -grid.step or most / 2)
    # Several subjects at the very end mean a floor or a ceiling.
    floor, ceiling = counts[[0, -1]] >= _FEWEST_AT_A_BOUND
    return values.new_tensor([least if floor else low, most if ceiling else high])


def _ranks_fit_better(values: Tensor, inputs: Tensor) -> bool:
    """Whether a linear model's residuals are much nearer normal on the scale of ranks."""
    rows = len(values)
    scores = normal.quantile((torch.arange(rows).double() + 0.5) / rows)
    targets = torch.stack(
        [(values - values.mean()) / values.std(), scores[values.argsort().argsort()]], 1
    )
    design = (inputs - inputs.mean(0)).double()
    gram = design.T @ design + torch.eye(design.shape[1]) * design.shape[1]
    residuals = (targets - design @ torch.linalg.solve(gram, design.T @ targets)).sort(0).values
    raw, ranked = 1 - torch.corrcoef(torch.cat([scores[None], residuals.T]))[0, 1:].square()
    # Effects on a signed outcome tend to add up on its own scale, so that takes gross misfit.
    tolerated = 0.25 if values.min() < 0 < values.max() else 0.02
    return bool(raw > tolerated + 2 / rows and raw > 2 * ranked)
