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

    def __call__(self, inputs: Tensor) -> Tensor:
        """[groups, rows, inputs] to [units, outputs, rows]; rows come last for speed.

        Each group of consecutive units reads the same inputs. Trailing inputs may be left off.
        """
        skip, first, *rest = self.parts
        width = inputs.shape[-1]
        if width < self.sizes[0]:
            skip, first = skip[:, :width], first[:, :width]
        units, rows = len(self.weights), inputs.shape[1]
        if len(inputs) == units and not (self.weights.requires_grad or inputs.requires_grad):
            return _evaluate(inputs, skip, [first, *rest])
        # One product for a whole group, and for both paths, reads the inputs once.
        both = torch.cat([first, skip], 2).mT
        entered = torch.bmm(
            both.reshape(len(inputs), both.shape[1] * units // len(inputs), width), inputs.mT
        )
        direct: Tensor
        hidden: Tensor
        hidden, direct = entered.view(units, both.shape[1], rows).split(
            [first.shape[2], skip.shape[2]], 1
        )
        hidden = hidden + rest[0].mT
        for matrix, bias in zip(rest[1::2], rest[2::2], strict=True):
            hidden = torch.baddbmm(bias.mT, matrix.mT, silu(hidden))
        return hidden + direct

    def of_few_inputs(self, inputs: Tensor) -> Tensor:
        """As a call, for one unit that reads most inputs only through its first output's slopes."""
        skip, first = (part[:, : inputs.shape[-1]] for part in self.parts[:2])
        read = (first[0].any(1) | skip[0, :, 1:].any(1)).nonzero()[:, 0]
        if 2 * len(read) >= inputs.shape[-1] or not len(read):
            return self(inputs)
        own = inputs[0].T.index_select(0, read).T[None]
        outputs = _evaluate(own, skip[:, read], [first[:, read], *self.parts[2:]])
        if (slopes := skip[0, :, 0].index_fill(0, read, 0.0)).any():
            outputs[0, 0].addmv_(inputs[0], slopes)
        return outputs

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


def _evaluate(inputs: Tensor, skip: Tensor, layers: list[Tensor]) -> Tensor:
    """Without gradients. Passes over memory are the cost, so biases ride in the products."""
    units, rows, width = inputs.shape
    first, first_bias, *middle, last, last_bias = layers
    # With nothing to read, every row has the same answer.
    entering = inputs.new_empty(units, 1 + width, rows if width else min(rows, 1))
    entering[:, 0] = 1
    if width:
        entering[:, 1:] = inputs.mT
    hidden = silu(torch.bmm(torch.cat([first_bias, first], 1).mT, entering), inplace=True)
    for matrix, bias in zip(middle[::2], middle[1::2], strict=True):
        hidden = silu(torch.baddbmm(bias.mT, matrix.mT, hidden), inplace=True)
    outputs = torch.bmm(last.mT, hidden).baddbmm_(torch.cat([last_bias, skip], 1).mT, entering)
    return outputs.expand(-1, -1, rows)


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
    network = Network(sizes, torch.zeros(units, count))
    for matrix, bias in zip(network.parts[1:-2:2], network.parts[2:-2:2], strict=True):
        reads = torch.ones(matrix.shape[:2])
        if seen is not None and matrix is network.parts[1]:
            reads = seen
        spread = reads / reads.sum(1, keepdim=True).clamp(min=1).sqrt()
        matrix.copy_(torch.randn(matrix.shape, generator=generator) * spread[:, :, None])
        bias.copy_(0.5 * torch.randn(bias.shape, generator=generator))
    return network
