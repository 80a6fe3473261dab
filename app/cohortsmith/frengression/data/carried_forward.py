"""Finds visits at which a measurement repeats its last value far more often than rounding explains.

Real trials carry observations forward, and no smooth law gives those exact ties.
"""

import torch
from torch import Tensor

from cohortsmith.frengression.data.scale import FEWEST_SHARING
from cohortsmith.frengression.data.variable import CARRIED, has_few_values

_TIMES_CHANCE = 3  # a sharp peak of small changes reaches about twice the next commonest
_COMMON = 0.1  # a value that so many hold, such as 0, repeats because it is common
_FEWEST_CHANGED = 30  # so that enough is left to fit the changes on


def last_seen(values: Tensor, before: Tensor) -> Tensor:
    """[visits, subjects]: the latest of `values` before each visit, starting from `before`."""
    last = [before]
    for visit in values[:-1]:
        last.append(torch.where(visit.isnan(), last[-1], visit))
    return torch.stack(last)


def carried_shares(values: Tensor, last: Tensor) -> Tensor:
    """[visits]: the share of the `values` [visits, subjects] that are carried forward."""
    present, shares = values[~values.isnan()], values.new_zeros(len(values))
    if last.isnan().all() or has_few_values(present):
        return shares
    distinct, counts = present.unique(return_counts=True)
    common = distinct[counts >= _COMMON * len(present)]
    for visit, changes in enumerate(values - last):
        changes = changes[~changes.isnan() & ~torch.isin(last[visit], common)]
        ties = int((changes == 0).sum())
        others = (changes[changes != 0] / present.std()).round(decimals=6)
        by_chance = int(others.unique(return_counts=True)[1].max()) if len(others) else 0
        if (
            ties >= FEWEST_SHARING + _TIMES_CHANCE * by_chance
            and len(changes) - ties >= _FEWEST_CHANGED
        ):
            shares[visit] = (ties - by_chance) / (len(changes) - by_chance)
    return shares


def marked(values: Tensor, before: Tensor) -> Tensor:
    """With `CARRIED` in place of those carried forward, so that a chain draws that as a state."""
    last = last_seen(values, before)
    return values.masked_fill(
        (values == last) & (carried_shares(values, last) > 0)[:, None], CARRIED
    )
