"""Many small networks of one shape, run as one batched tensor program."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import silu


@dataclass(frozen=True)
class Network:
    """Perceptrons with a linear skip path. Row u of `weights` is the whole of unit u.

    `sizes` runs from inputs through hidden layers to outputs.
    """

    sizes: tuple[int, ...]
    weights: Tensor

    @cached_property
    def parts(self) -> list[Tensor]:
        """Views of the weights: the skip matrix, then each layer's matrix and bias."""
        shapes = _shapes(self.sizes)
        flat = self.weights.split([rows * columns for rows, columns in shapes], 1)
        return [part.unflatten(1, shape) for part, shape in zip(flat, shapes, strict=True)]

    def __call__(self, inputs: Tensor, visible: Tensor | None = None) -> Tensor:
        """[units or 1, rows, inputs] to [units, outputs, rows]; rows come last for speed.

        Trailing inputs may be left off. `visible` [units, inputs, 1] hides inputs from units.
        """
        skip, first, *rest = self.parts
        if visible is not None:
            skip, first = skip * visible, first * visible
        width = inputs.shape[-1]
        if width < self.sizes[0]:
            skip, first = skip[:, :width], first[:, :width]
        inputs = inputs.mT.expand(len(self.weights), -1, -1)
        hidden = torch.baddbmm(rest[0].mT, first.mT, inputs)
        for matrix, bias in zip(rest[1::2], rest[2::2], strict=True):
            hidden = torch.baddbmm(bias.mT, matrix.mT, silu(hidden))
        return torch.baddbmm(hidden, skip.mT, inputs)

    def with_weights(self, weights: Tensor) -> "Network":
        return replace(self, weights=weights)

    def input_norms(self) -> Tensor:
        """[units, inputs]: how strongly each input feeds the hidden layers."""
        return (self.parts[1].square().sum(2) + 1e-6).sqrt()


def _shapes(sizes: tuple[int, ...]) -> list[tuple[int, int]]:
    layers = [shape for a, b in pairwise(sizes) for shape in ((a, b), (1, b))]
    return [(sizes[0], sizes[-1]), *layers]


def new_network(units: int, sizes: tuple[int, ...], generator: torch.Generator) -> Network:
    """Networks that output zero, so that training starts from the simplest model."""
    count = sum(rows * columns for rows, columns in _shapes(sizes))
    network = Network(sizes, torch.zeros(units, count))
    for matrix, bias in zip(network.parts[1:-2:2], network.parts[2:-2:2], strict=True):
        matrix.copy_(
            torch.randn(matrix.shape, generator=generator) / max(1, matrix.shape[1]) ** 0.5
        )
        bias.copy_(0.5 * torch.randn(bias.shape, generator=generator))
    return network
