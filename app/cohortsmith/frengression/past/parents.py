"""Gives each link of a wide chain a few inputs to train on, so that cost is linear in columns."""

import torch
from torch import Tensor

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
