"""How far noise moves a column's histogram, by measuring simulated subjects again and again."""

import torch
from torch import Tensor

from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.numerics import normal
from cohortsmith.privacy.histograms import measure_column
from cohortsmith.privacy.marginals import Marginals, Place
from cohortsmith.privacy.mechanisms import Budget, SimulatedMechanisms

# Simulated subjects have a histogram's own smooth shape, so real ones are harder to measure.
_INFLATION = 1.25
_ROWS = 2048  # the noise is scaled to this many
_MOST_REPEATS, _FEWEST_REPEATS, _REPEATS_IN_ALL = 24, 4, 240  # errors of many columns average out


def histogram_errors(
    marginals: Marginals, place: Place, subjects: float, generator: torch.Generator
) -> Tensor:
    """[repeats, features]: errors in the means of the column's features."""
    variable, (domain, noise) = marginals.columns[place], marginals.asked[place]
    budget = Budget(SimulatedMechanisms(generator), (subjects / _ROWS / noise) ** 2 / 2)
    repeats = min(_MOST_REPEATS, max(_FEWEST_REPEATS, _REPEATS_IN_ALL // len(marginals.columns)))
    values = _evenly(variable)
    found = (measure_column(values, domain, 1, budget) for _ in range(repeats))
    means = torch.stack([variable.features(_evenly(each)).mean(0) for each in found])
    return _INFLATION * (means - variable.features(values).mean(0)).double()


def _evenly(variable: Variable) -> Tensor:
    """Its values at evenly spaced quantiles, which have no error of their own."""
    places = (torch.arange(_ROWS, dtype=torch.float64) + 0.5) / _ROWS
    states = torch.bucketize(places, variable.shares.cumsum(0)[:-1])
    # The values on a scale are the last state.
    within = 1 - (1 - places) / variable.shares[-1]
    return variable.decode(states, normal.quantile(within.clamp(1e-6, 1 - 1e-6)))
