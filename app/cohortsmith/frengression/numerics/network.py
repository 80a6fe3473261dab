"""Many small networks of one shape, run as one batched tensor program."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import silu

from cohortsmith.frengression.numerics.evaluation import Evaluation


@dataclass(frozen=True)
class Network:
    """Perceptrons with a linear skip path. Row u of `weights` is the whole of unit u.

    `sizes` runs from inputs through hidden layers to outputs. A `sparse` network skips the inputs
    and the hidden layers that have no weight. That rounds differently, so those that were stored
    without it go on without it.
    """

    sizes: tuple[int, ...]
    weights: Tensor
    sparse: bool = False

    @cached_property
    def parts(self) -> list[Tensor]:
        """Views of the weights: the skip matrix, then each layer's matrix and bias."""
        shapes = _shapes(self.sizes)
        flat = self.weights.split([rows * columns for rows, columns in shapes], 1)
        return [part.unflatten(1, shape) for part, shape in zip(flat, shapes, strict=True)]

    def __call__(self, inputs: Tensor) -> Tensor:
        """[groups, rows, inputs] to [units, outputs, rows]; rows come last for speed.

        Each group of consecutive units reads the same inputs. Trailing inputs may be left off.
        """
        units, (groups, rows, width) = self.weights.shape[0], inputs.shape
        is_training = self.weights.requires_grad or inputs.requires_grad
        if not is_training and (groups == units or (groups == 1 and self.sparse)):
            return self._evaluation(width)(inputs)
        skip, first, *rest = self.parts
        if width < self.sizes[0]:
            skip, first = skip[:, :width], first[:, :width]
        if groups == units:
            hidden = torch.baddbmm(rest[0].mT, first.mT, entering := inputs.mT)
            return _onward(hidden, rest[1:]).baddbmm_(skip.mT, entering)
        # One product for a whole group, and for both paths, reads the inputs once.
        both = torch.cat([first, skip], 2).mT
        entered = torch.bmm(both.reshape(groups, both.shape[1] * units // groups, width), inputs.mT)
        direct: Tensor
        hidden, direct = entered.view(units, both.shape[1], rows).split(
            [first.shape[2], skip.shape[2]], 1
        )
        return _onward(hidden + rest[0].mT, rest[1:]) + direct

    def _evaluation(self, width: int) -> Evaluation:
        # A fit changes weights in place. Only a finished model runs in inference mode.
        kept = self._evaluations if torch.is_inference_mode_enabled() else {}
        if width not in kept:
            kept[width] = Evaluation.of(self.parts, width, sparse=self.sparse)
        return kept[width]

    @cached_property
    def _evaluations(self) -> dict[int, Evaluation]:
        return {}

    def with_weights(self, weights: Tensor) -> "Network":
        return replace(self, weights=weights)

    def trainable(self, seen: Tensor, *, linear_only: bool = False) -> Tensor:
        """1 for each weight that may move: none that reads an input not `seen`."""
        mask = self.with_weights(torch.full_like(self.weights, float(not linear_only)))
        mask.parts[0].copy_(seen[:, :, None])
        mask.parts[1].mul_(seen[:, :, None])
        mask.parts[-1].fill_(1.0)
        return mask.weights

    def input_norms(self) -> Tensor:
        """[units, inputs]: how strongly each input feeds the hidden layers."""
        return (self.parts[1].square().sum(2) + 1e-6).sqrt()


def _onward(hidden: Tensor, layers: list[Tensor]) -> Tensor:
    for matrix, bias in zip(layers[::2], layers[1::2], strict=True):
        hidden = torch.baddbmm(bias.mT, matrix.mT, silu(hidden))
    return hidden


def _shapes(sizes: tuple[int, ...]) -> list[tuple[int, int]]:
    layers = [shape for a, b in pairwise(sizes) for shape in ((a, b), (1, b))]
    return [(sizes[0], sizes[-1]), *layers]


def new_network(
    units: int, sizes: tuple[int, ...], generator: torch.Generator, seen: Tensor | None = None
) -> Network:
    """Networks that output zero, so that training starts from the simplest model.

    `seen` [units, inputs] is 1 for the inputs that each unit reads.
    """
    count = sum(rows * columns for rows, columns in _shapes(sizes))
    network = Network(sizes, torch.zeros(units, count), sparse=True)
    for matrix, bias in zip(network.parts[1:-2:2], network.parts[2:-2:2], strict=True):
        reads = torch.ones(matrix.shape[:2])
        if seen is not None and matrix is network.parts[1]:
            reads = seen
        spread = reads / reads.sum(1, keepdim=True).clamp(min=1).sqrt()
        matrix.copy_(torch.randn(matrix.shape, generator=generator) * spread[:, :, None])
        bias.copy_(0.5 * torch.randn(bias.shape, generator=generator))
    return network
