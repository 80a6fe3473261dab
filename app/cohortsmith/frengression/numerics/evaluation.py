"""Evaluates networks without gradients. Passes over memory are the cost, so biases ride in the
products, behind an input that is always 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import silu

_FEW_INPUTS = 16  # picking among so few would cost more than reading them


@dataclass(frozen=True)
class Evaluation:
    """Weights, each [units, outputs, inputs], laid out for inputs of one width.

    Only the inputs `read` enter the products; the others have `slopes` on the first output. Only
    the units `curved` go through their hidden layers. None stands for all.
    """

    direct: Tensor
    first: Tensor
    middle: list[tuple[Tensor, Tensor]]
    last: Tensor
    curved: Tensor | None = None
    read: Tensor | None = None
    slopes: Tensor | None = None

    @staticmethod
    def of(parts: Sequence[Tensor], width: int, *, sparse: bool) -> "Evaluation":
        """From a network's `parts`."""
        skip, first, *layers, last_bias = parts
        skip, first = skip[:, :width], first[:, :width]
        curved = read = slopes = None
        if sparse and width > _FEW_INPUTS:
            needed = (first.any(2) | skip[..., 1:].any(2)).any(0).nonzero()[:, 0]
            if 2 * len(needed) < width:
                others = skip[..., 0].index_fill(1, needed, 0.0)
                read, slopes = needed, others if others.any() else None
                skip, first = skip[:, read], first[:, read]
        if sparse and not (in_use := layers[-1].flatten(1).any(1)).all():
            curved = in_use.nonzero()[:, 0]
            first, *layers = (part.index_select(0, curved) for part in (first, *layers))
        first_bias, *middle, last = layers
        return Evaluation(
            torch.cat([last_bias, skip], 1).mT,
            torch.cat([first_bias, first], 1).mT,
            [(matrix.mT, bias.mT) for matrix, bias in zip(middle[::2], middle[1::2], strict=True)],
            last.mT,
            curved,
            read,
            slopes,
        )

    def __call__(self, inputs: Tensor) -> Tensor:
        """[units or 1, rows, width] to [units, outputs, rows]."""
        groups, rows, width = inputs.shape
        if not width:  # every row has the same answer
            return self._outputs(inputs.new_ones(groups, 1, min(rows, 1))).expand(-1, -1, rows)
        if self.read is None:
            return self._outputs(torch.cat([inputs.new_ones(groups, 1, rows), inputs.mT], 1))
        entering = inputs.new_empty(1 + len(self.read), groups, rows)
        entering[0] = 1
        torch.index_select(inputs.permute(2, 0, 1), 0, self.read, out=entering[1:])
        outputs = self._outputs(entering.transpose(0, 1))
        if self.slopes is not None:
            outputs[:, 0] += (self.slopes.view(groups, -1, width) @ inputs.mT).flatten(0, 1)
        return outputs

    def _outputs(self, entering: Tensor) -> Tensor:
        entering = entering.expand(self.direct.shape[0], -1, -1)
        if self.curved is None:
            return self._through_hidden(entering).baddbmm_(self.direct, entering)
        outputs = torch.bmm(self.direct, entering)
        if self.curved.numel():
            own = self._through_hidden(entering.index_select(0, self.curved))
            outputs.index_add_(0, self.curved, own)
        return outputs

    def _through_hidden(self, entering: Tensor) -> Tensor:
        hidden = silu(torch.bmm(self.first, entering), inplace=True)
        for matrix, bias in self.middle:
            hidden = silu(torch.baddbmm(bias, matrix, hidden), inplace=True)
        return torch.bmm(self.last, hidden)
