"""Gives each link of a wide chain a few inputs to train on, so that cost is linear in columns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.numerics.network import Network
from cohortsmith.frengression.past.links import Link

MOST_PARENTS = 32  # bounds a link's cost; an ordinary study has fewer inputs
_MOST_ROWS = 10_000  # enough to rank correlations


def choose_parents(links: list[Link], inputs: Tensor, context: int) -> Tensor:
    """[links, inputs]: 1 for the context, and for the earlier answers that bear most on a link.

    An answer ranks by the better of its partial correlation and its plain one, in which sizes
    count as well as signed values.
    """
    starts = torch.tensor([link.start for link in links])
    earlier = torch.arange(inputs.shape[1]) < starts[:, None]
    if links[-1].start - context <= MOST_PARENTS:
        return earlier.float()
    answers = inputs[:: 1 + len(inputs) // _MOST_ROWS, context:]
    width = answers.shape[1]
    shapes = torch.corrcoef(torch.cat([answers, answers.abs()], 1).T).nan_to_num(0.0)
    plain = shapes.abs().view(2, width, 2, width).amax((0, 2))
    ridged = shapes[:width, :width].double() + 0.1 * torch.eye(width)
    partial = torch.linalg.cholesky(ridged).inverse().abs().float()
    ranks = []
    for ties in (plain, partial):
        of_links = torch.stack([ties[k.start - context : k.stop - context].amax(0) for k in links])
        order = of_links.masked_fill(~earlier[:, context:], -1).argsort(1, descending=True)
        ranks.append(order.argsort(1))
    best = torch.minimum(*ranks).argsort(dim=1, stable=True)[:, :MOST_PARENTS]
    earlier[:, context:] &= torch.zeros_like(earlier[:, context:]).scatter_(1, best, True)
    return earlier.float()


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
