"""Outcomes as rules leave them."""

from collections.abc import Mapping

import torch
from torch import Tensor

from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.outcome.distributions import Distribution
from cohortsmith.frengression.past.keeping import Rules, SoFar
from cohortsmith.frengression.simulation.noise import Noise

_NODES = 96  # a flag's conditional mean is then right to half a percentage point


def kept_outcomes(
    rules: Rules, visit: int, drawn: Mapping[int, Tensor], so_far: SoFar, noise: Noise
) -> dict[int, Tensor]:
    """One beyond a bound goes to the bound. Drawing it again would move its mean further."""
    due, kept = rules.in_turn(drawn), dict(drawn)
    if keeper := rules.for_step(visit, "outcomes", due, so_far, noise.within(f"outcomes {visit}")):
        settled = dict(keeper.start())
        for position, index in enumerate(due):
            settled |= keeper.settle(position, drawn[index].double(), None)
        kept |= {due[position]: values for position, values in settled.items()}
    return kept


def kept_means(
    rules: Rules, visit: int, laws: Mapping[int, Distribution], factor: Tensor, so_far: SoFar
) -> dict[int, Tensor]:
    """Conditional means of the outcomes that rules change. `factor` correlates the noise."""
    rows = len(so_far.baseline)
    # Each outcome's noise takes every quantile once, in the order of a correlated draw.
    ranks = (factor @ Noise(0, 0, _NODES).normal("nodes", len(factor))).argsort(1).argsort(1)
    totals = {k: torch.zeros(2, rows, dtype=torch.float64) for k in laws if k in rules.outcomes}
    for number, xi in enumerate(normal.quantile((ranks.T + 0.5) / _NODES)):
        shape = (MEMBERS, 1, rows // MEMBERS)
        drawn = {
            k: law.values(xi[k].expand(shape)).expand(shape).flatten() for k, law in laws.items()
        }
        kept = kept_outcomes(rules, visit, drawn, so_far, Noise(0, number, rows, "nodes"))
        for index, total in totals.items():
            total += torch.stack([kept[index].nan_to_num(), ~kept[index].isnan()])
    return {index: total[0] / total[1] for index, total in totals.items()}
