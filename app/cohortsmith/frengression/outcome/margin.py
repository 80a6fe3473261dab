"""f, the causal margin: Y(x) = f(x, η), with η standard normal (section 2.3).

`at` takes treatments and modifiers [members or 1, rows, width] to a curve that increases in η.
The curve takes η to the outcome's latent, both [members, draws, rows].
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.numerics.network import Network, new_network
from cohortsmith.frengression.numerics.spline import SPLINE_OUTPUTS, Spline

_LINK_SEGMENTS = 16  # twice a spline's, since the link carries the whole dose-response
_LINK_WIDTH = 0.45  # so that they span 3.6 standard deviations each way


@dataclass(frozen=True)
class Curve:
    """f at fixed treatments and modifiers: splines applied in turn."""

    splines: tuple[Spline, ...]

    def __call__(self, eta: Tensor) -> Tensor:
        for spline in self.splines:
            eta = spline(eta)
        return eta

    def inverse(self, latent: Tensor) -> Tensor:
        for spline in reversed(self.splines):
            latent = spline.inverse(latent)
        return latent

    def shifted(self, shift: Tensor) -> "Curve":
        return Curve((*self.splines[:-1], self.splines[-1].shifted(shift)))


@dataclass(frozen=True)
class FlexibleMargin:
    """Treatments and modifiers may change location, spread and shape freely."""

    network: Network

    @property
    def weights(self) -> Tensor:
        return self.network.weights

    def with_weights(self, weights: Tensor) -> "FlexibleMargin":
        return FlexibleMargin(self.network.with_weights(weights))

    def raised(self, line: Tensor) -> "FlexibleMargin":
        """By `line` [members, 1 + k]: an intercept, and slopes for the first k inputs."""
        network = self.network.with_weights(self.weights.clone())
        network.parts[-1][:, 0, 0] += line[:, 0]
        network.parts[0][:, : line.shape[1] - 1, 0] += line[:, 1:]
        return FlexibleMargin(network)

    def at(self, inputs: Tensor) -> Curve:
        return Curve((Spline.from_outputs(self.network(inputs)),))


@dataclass(frozen=True)
class PreAdditiveMargin:
    """f(x, η) = link(β · x + noise(η)), which extrapolates (section 4)."""

    inputs: int
    weights: Tensor

    def with_weights(self, weights: Tensor) -> "PreAdditiveMargin":
        return replace(self, weights=weights)

    def raised(self, line: Tensor) -> "PreAdditiveMargin":
        weights = self.weights.clone()
        weights[:, self.inputs] += line[:, 0]
        weights[:, : line.shape[1] - 1] += line[:, 1:]
        return self.with_weights(weights)

    def at(self, inputs: Tensor) -> Curve:
        slopes, noise, link = self.weights[..., None].split(
            [self.inputs, SPLINE_OUTPUTS, 2 + _LINK_SEGMENTS], 1
        )
        inner = Spline.from_outputs(noise).shifted((inputs @ slopes).mT)
        return Curve((inner, Spline.from_outputs(link, _LINK_WIDTH)))


Margin = FlexibleMargin | PreAdditiveMargin


def linear_margin(
    slopes: Tensor, offsets: Tensor, *, pre_additive: bool, generator: torch.Generator
) -> Margin:
    """A normal margin, from `slopes` [members, inputs] and intercepts and log spreads."""
    members, inputs = slopes.shape
    if pre_additive:
        rest = torch.zeros(members, SPLINE_OUTPUTS + _LINK_SEGMENTS)
        return PreAdditiveMargin(inputs, torch.cat([slopes, offsets, rest], 1))
    network = new_network(members, (inputs, 16, SPLINE_OUTPUTS), generator)
    network.parts[0][:, :, 0] = slopes
    network.parts[-1][:, 0, :2] = offsets
    return FlexibleMargin(network)
