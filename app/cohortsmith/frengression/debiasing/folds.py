"""Which subjects each member of an ensemble trains on, and what their spread means.

Subjects fall into 11 groups. Member m holds out the groups m + {1, 3, 4, 5, 9}, the squares
modulo 11: every group is held out 5 times and every pair of groups twice. The members' mean
thus weighs all subjects equally, and their spread has 10 degrees of freedom.
"""

import torch
from torch import Tensor

MEMBERS = 11  # the smallest such design that holds out nearly half and has 10 degrees of freedom
_HELD_OUT = (1, 3, 4, 5, 9)
_PAIR_EXCESS = 3  # times a group is held out, less the times that a pair is


def assign_groups(strata: Tensor, generator: torch.Generator) -> Tensor:
    """A group for each subject, with every stratum spread evenly."""
    shuffled = torch.randperm(len(strata), generator=generator)
    order = shuffled[strata[shuffled].argsort(stable=True)]
    return torch.empty_like(order).index_copy_(0, order, torch.arange(len(order)) % MEMBERS)


def assign_clusters(clusters: Tensor, strata: Tensor, generator: torch.Generator) -> Tensor:
    """A cluster stays in one group, or members would learn it from its other subjects."""
    count = int(clusters.max()) + 1
    if count < MEMBERS:
        return assign_groups(strata, generator)
    lowest = strata.new_zeros(count).scatter_reduce_(
        0, clusters, strata, "amin", include_self=False
    )
    return assign_groups(lowest, generator)[clusters]


def held_out_by_member(groups: Tensor) -> Tensor:
    """[members, rows] of booleans."""
    return torch.isin((groups - torch.arange(MEMBERS)[:, None]) % MEMBERS, torch.tensor(_HELD_OUT))


def held_out_once(groups: Tensor) -> Tensor:
    """[1, rows]: the split for a part that is one network, not an ensemble."""
    return (groups < 2)[None]


def variance_of_mean(estimates: Tensor, *, from_held_out: bool) -> float:
    """The sampling variance of the mean of the members' estimates [members]."""
    groups = len(_HELD_OUT) if from_held_out else MEMBERS - len(_HELD_OUT)
    return float(estimates.var()) * groups**2 / (_PAIR_EXCESS * MEMBERS)
