"""Trains a network on only the inputs that each unit reads."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.numerics.network import Network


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
