"""The scale on which an outcome is modelled, and how its values are read off it."""

import math
from dataclasses import dataclass, replace

import torch
from scipy.special import bdtrc
from torch import Tensor

from cohortsmith.frengression.data.grid import Grid
from cohortsmith.frengression.data.scale import FEWEST_SHARING, Scale, linear_scale, quantile_scale
from cohortsmith.frengression.data.variable import has_few_values
from cohortsmith.frengression.numerics import normal

_SPIKE_SHARE = 0.05  # a linear scale would smear a value that so many hold
_FINE_STEPS = 5  # to a standard deviation; a mode then holds under a tenth of the values
_FEWEST_AT_A_BOUND = 3  # two may tie by rounding
_BY_ROUNDING = 1e-3  # the chance of such a tie, below which it marks a bound
_NEAR = 0.25  # standard deviations; a normal tail has about two rows so near its last
_CROWD = 8  # and this many in about one sample of a hundred
_FEWEST_MIRRORED = 5  # a symmetric outcome has them all on one side once in 32 samples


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
    scale = linear_scale(values)
    if _has_spike(values, scale.grid) or _ranks_fit_better(values, inputs):
        scale = quantile_scale(values)
    if dosed:
        scale = replace(scale, limits=_natural_limits(values, scale.grid))
    return Response(scale, None)


def _has_spike(values: Tensor, grid: Grid) -> bool:
    """The mode of a finely graded score is none, unless it stands out or is at an end."""
    counts = values.unique(return_counts=True)[1]
    spikes = counts >= max(FEWEST_SHARING, _SPIKE_SHARE * len(values))
    if grid.step * _FINE_STEPS < values.std():
        spikes[1:-1] &= counts[1:-1] > counts[:-2] + counts[2:]
    return bool(spikes.any())


def _natural_limits(values: Tensor, grid: Grid) -> Tensor:
    """A dose-response curve must be free to leave the observed range, but not a true bound."""
    tops = (1.0, 100.0) if values.min() >= 0 else ()
    return values.new_tensor([-_ceiling(-values, grid, ()), _ceiling(values, grid, tops)])


def _ceiling(values: Tensor, grid: Grid, tops: tuple[float, ...]) -> float:
    """The upper bound that the rows show: their own end, 0 or one of `tops`. Else infinity."""
    most, spread = float(values.max()), float(values.std())
    if _piles_up(most - values, grid.step, spread):
        return most
    if most <= 0:
        # Counts thin out before they reach 0, so it is enough that they come near it.
        counted = bool((values == values.round()).all()) and -most <= spread
        if counted or most == 0 or _stops_short(values, 0.0):
            return max(most, -grid.step or most / 2)
    # Even where rows thin out towards a bound, it is within twice the range of the last few.
    reach = 2 * (most - float(values.topk(min(_CROWD, len(values))).values[-1]))
    near = (top for top in tops if most <= top <= most + max(reach, grid.step))
    return next((top for top in near if _stops_short(values, top)), math.inf)


def _piles_up(depths: Tensor, step: float, spread: float) -> bool:
    """Whether more rows share the end than rounding explains. `depths` are distances from it."""
    count, width = int((depths == 0).sum()), max(_NEAR * spread, 1.5 * step)
    inside = depths[(depths > 0) & (depths <= width)].unique(return_counts=True)[1]
    commonest = int(inside.max()) if len(inside) else 0
    if count >= _CROWD and 2 * count >= commonest:
        return True  # a tail would have thinned out first
    share = 1 / (1 + width // step) if step else 0.0
    by_rounding = bdtrc(count - 1, count + int(inside.sum()), share)
    return count >= max(_FEWEST_AT_A_BOUND, commonest) and by_rounding < _BY_ROUNDING


def _stops_short(values: Tensor, bound: float) -> bool:
    """Whether rows crowd against an upper bound, or reach further from the median the other way."""
    crowded = (values >= bound - _NEAR * values.std()).sum() >= _CROWD
    return bool(crowded or (values < 2 * values.median() - bound).sum() >= _FEWEST_MIRRORED)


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
