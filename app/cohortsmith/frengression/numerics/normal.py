"""The standard normal distribution, on which every latent scale rests."""

import math

import torch
from torch import Tensor

_ROOT_TWO = math.sqrt(2)


def cdf(points: Tensor) -> Tensor:
    return 0.5 * torch.erfc(-points / _ROOT_TWO)


def density(points: Tensor) -> Tensor:
    return torch.exp(-0.5 * points.square()) / math.sqrt(2 * math.pi)


def quantile(probabilities: Tensor) -> Tensor:
    """Finite even at 0 and 1."""
    edge = 1 - torch.finfo(probabilities.dtype).eps
    return _ROOT_TWO * torch.erfinv((2 * probabilities).sub_(1).clamp_(-edge, edge))


def between(low: Tensor, high: Tensor, uniform: Tensor) -> Tensor:
    """A draw truncated to [low, high]."""
    return quantile(torch.lerp(cdf(low), cdf(high), uniform.to(low.dtype))).clamp(low, high)


def truncated_moments(
    low: Tensor, high: Tensor, mean: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and variance of a normal that is known to lie in [low, high]."""
    start, stop = ((low - mean) / spread).clamp(-7, 5), ((high - mean) / spread).clamp(-5, 7)
    mass = (cdf(stop) - cdf(start)).clamp(min=1e-12)
    shift = (density(start) - density(stop)) / mass
    variance = 1 + (start * density(start) - stop * density(stop)) / mass - shift.square()
    return mean + spread * shift, spread.square() * variance.clamp(0, 1)


def mean_distance(points: Tensor) -> Tensor:
    """E|point - N(0, 1)|, the closed-form half of the energy score against the normal."""
    with torch.no_grad():
        slope, twice_density = torch.erf(points / _ROOT_TWO), 2 * density(points)
    # The other terms of the derivative cancel.
    return torch.addcmul(twice_density, points, slope)


def quadrature(count: int) -> tuple[Tensor, Tensor]:
    """Nodes and weights for expectations. An even grid suits integrands with kinks and steps."""
    nodes = torch.linspace(-4.5, 4.5, count)
    weights = density(nodes)
    return nodes, weights / weights.sum()
