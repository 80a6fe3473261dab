"""Trains a network on only the inputs that each unit reads."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.numerics.network import Network
from cohortsmith.frengression.numerics.optimiser import rows_of


@dataclass(frozen=True)
class Narrowed:
    """A network cut down to each unit's own inputs, which `columns` [units, count] lists."""

    whole: Network
    columns: Tensor

    @staticmethod
    def to(network: Network, seen: Tensor) -> "Narrowed":
        count = int(seen.sum(1).max())
        return Narrowed(network, seen.argsort(dim=1, descending=True, stable=True)[:, :count])

    def network(self) -> Network:
        parts = self.whole.parts
        entering = [part.gather(1, self._places(part)) for part in parts[:2]]
        weights = torch.cat([part.flatten(1) for part in (*entering, *parts[2:])], 1)
        return Network((self.columns.shape[1], *self.whole.sizes[1:]), weights)

    def other_slopes(self) -> Tensor:
        """[units, inputs]: the first output's linear terms in the inputs that were cut."""
        return self.whole.parts[0][:, :, 0].scatter(1, self.columns, 0.0)

    def widen(self, narrow: Network) -> Network:
        whole = self.whole.with_weights(self.whole.weights.clone())
        for part, trained in zip(whole.parts[:2], narrow.parts, strict=False):
            part.scatter_(1, self._places(part), trained)
        for part, trained in zip(whole.parts[2:], narrow.parts[2:], strict=True):
            part.copy_(trained)
        return whole

    def _places(self, part: Tensor) -> Tensor:
        return self.columns[..., None].expand(-1, -1, part.shape[2])


class NarrowedInputs:
    """A table of inputs, kept on a device, from which each unit takes its own columns."""

    def __init__(
        self, narrowed: Narrowed, table: Tensor, members: int, device: torch.device
    ) -> None:
        columns, others = narrowed.columns, narrowed.other_slopes()
        self._width = columns.shape[1]
        # [units, rows]: what the inputs that were cut add to the first output.
        self._shifts = (others @ table.T).to(device) if others.any() else None
        read, columns = columns.unique(return_inverse=True)
        self._table = table[:, read].contiguous().to(device)
        starts = torch.arange(members)[:, None] * len(read)
        places = (columns.reshape(members, -1) + starts).flatten()
        # A member's units that read the same inputs share one product.
        self._places = None if (columns == torch.arange(self._width)).all() else places.to(device)

    def at(self, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        """From [members, batch]: inputs [units or members, batch, width], shifts [units, batch]."""
        inputs, shifts = rows_of(self._table, rows), self._shifts
        if shifts is not None:
            each = rows.repeat_interleave(shifts.shape[0] // rows.shape[0], 0)
            shifts = shifts.gather(1, each)
        if self._places is None:
            return inputs, shifts
        own = inputs.mT.contiguous().flatten(0, 1).index_select(0, self._places)
        return own.view(-1, self._width, rows.shape[1]).mT, shifts
