"""The features on which a private network is trained, and the way back to its weights.

Noise grows with every weight that is trained, so the hidden layer is fixed: each of its units
is a smooth hinge in one input or a sum of two. Training moves the output layer and the skip path.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.numerics.network import Network, new_network
from cohortsmith.frengression.numerics.screening import independent_terms

_STEEPNESS = 2.0  # a hinge then turns over about one standard deviation
_FEWEST_VALUES_TO_CURVE = 6  # with fewer, hinges repeat the linear term
_MOST_CURVED = 120  # each term adds noise to all the others
# From the poorest hidden layer to the richest: each input's knots, and whether pairs have any.
_LAYERS = (((), False), ((0.0,), False), ((0.0, -1.0, 1.0), False), ((0.0, -1.0, 1.0), True))
# A term is left out if those before it leave less of its variance than this.
_LEAST_NEW, _LEAST_NEW_IF_CURVED = 0.05, 0.003
_RIDGE = 0.002  # keeps whitening from magnifying a term that is nearly redundant


@dataclass(frozen=True)
class Role:
    """`emphasis` is an input's part of the clipped gradient, and so of the precision.

    `prior` is how large its weight is expected to be.
    """

    emphasis: float
    prior: float


INTERCEPT = Role(1.5, 0.5)
TREATMENT = Role(2.5, 0.5)
PAST_TREATMENT = Role(1.5, 0.3)
TIME = Role(0.8, 0.3)
COVARIATE = Role(1.0, 0.25)
MODIFICATION = Role(1.5, 0.25)
REFINEMENT = Role(0.5, 0.1)


def roles_of(inputs: Inputs) -> list[Role]:
    """Of the columns of `for_association`."""
    treatments = inputs.unpenalised - inputs.past.shape[2]
    return [
        *[TREATMENT] * treatments,
        *[TIME] * inputs.times,
        *[PAST_TREATMENT] * (inputs.past.shape[2] - inputs.times),
        *[COVARIATE] * inputs.covariates.shape[2],
    ]


@dataclass(frozen=True)
class Terms:
    """Each is the input in `columns` plus any earlier one in `partners`, hinged at its knot.

    A knot of NaN means no hinge. Column -1 is the constant 1, and partner -1 is none.
    """

    columns: Tensor
    partners: Tensor
    knots: Tensor

    def __call__(self, inputs: Tensor) -> Tensor:
        values, nonlinear = pad(inputs, (0, 1), value=1.0)[:, self.columns], ~self.knots.isnan()
        sums = values[:, nonlinear] + pad(inputs, (0, 1))[:, self.partners[nonlinear]]
        values[:, nonlinear] = silu(_STEEPNESS * (sums - self.knots[nonlinear]))
        return values.double()

    def take(self, chosen: Tensor) -> "Terms":
        return Terms(self.columns[chosen], self.partners[chosen], self.knots[chosen])


@dataclass(frozen=True)
class Basis:
    """`whitening` is triangular, so the first features depend on the first inputs alone."""

    terms: Terms
    whitening: Tensor
    emphasis: Tensor
    priors: Tensor

    def __call__(self, inputs: Tensor) -> Tensor:
        return self.terms(inputs) @ self.whitening

    def counts(self, reads: Tensor) -> Tensor:
        """How many features come from so many of the first inputs."""
        return torch.searchsorted(self.terms.columns, reads)


def bases(surrogate: Tensor, roles: list[Role]) -> Iterator[Basis]:
    """Ever richer. Their features are uncorrelated, with variance 1, among `surrogate` inputs."""
    curved = [
        column
        for column, role in enumerate(roles)
        if role in (TREATMENT, COVARIATE)
        and len(surrogate[:256, column].unique()) >= _FEWEST_VALUES_TO_CURVE
    ]
    for knots, paired in _LAYERS[: None if curved else 1]:
        listed = [(-1, -1, math.nan, INTERCEPT)]
        for column, role in enumerate(roles):
            listed.append((column, -1, math.nan, role))
            nonlinear = COVARIATE if role == TREATMENT else REFINEMENT
            listed += [(column, -1, knot, nonlinear) for knot in knots if column in curved]
            if paired and column in curved:
                earlier = (k for k in curved if k < column and roles[k] == COVARIATE)
                listed += [(column, partner, 0.0, REFINEMENT) for partner in earlier]
        if len(listed) - len(roles) > _MOST_CURVED:
            return
        *parts, kinds = zip(*listed, strict=True)
        yield _whitened(Terms(*map(torch.tensor, parts)), kinds, surrogate)


def _whitened(terms: Terms, roles: tuple[Role, ...], surrogate: Tensor) -> Basis:
    values = terms(surrogate)
    moments = values.T @ values / len(values)
    kept = independent_terms(
        moments, torch.where(terms.knots.isnan(), _LEAST_NEW, _LEAST_NEW_IF_CURVED)
    )
    ridge = _RIDGE * (terms.columns[kept] >= 0)
    factor = torch.linalg.cholesky(moments[kept][:, kept] + ridge.diag(), upper=True)
    emphasis, priors = torch.tensor([[r.emphasis, r.prior] for r in roles]).double()[kept].T
    return Basis(terms.take(kept), torch.linalg.inv(factor).triu(), emphasis, priors)


@dataclass(frozen=True)
class Readout:
    """Outputs as weighted sums of terms. `weights` is [terms, outputs]."""

    terms: Terms
    weights: Tensor

    @staticmethod
    def of_zero() -> "Readout":
        none = torch.tensor([-1])
        return Readout(Terms(none, none, torch.tensor([math.nan])), torch.zeros(1, 1).double())

    def __call__(self, inputs: Tensor) -> Tensor:
        return self.terms(inputs) @ self.weights

    def within(self, width: int) -> "Readout":
        """A copy of the part that comes from the first so many inputs."""
        chosen = self.terms.columns < width
        return Readout(self.terms.take(chosen), self.weights[chosen])

    def slopes(self, width: int) -> Tensor:
        """[width, outputs]: the weights of the inputs as they are."""
        plain = self.terms.knots.isnan() & (self.terms.columns >= 0)
        slopes = self.weights.new_zeros(width, self.weights.shape[1])
        return slopes.index_copy(0, self.terms.columns[plain], self.weights[plain]).float()

    def network(self, width: int, outputs: int, places: list[tuple[int, int]]) -> Network:
        """`places` has the unit and the output at which each of this one's outputs appears."""
        nonlinear, slopes = ~self.terms.knots.isnan(), self.slopes(width)
        terms, count = self.terms.take(nonlinear), int(nonlinear.sum())
        network = new_network(places[-1][0] + 1, (width, max(1, count), outputs), torch.Generator())
        network.weights.zero_()
        skip, hidden, hidden_bias, last, last_bias = network.parts
        for columns in (terms.columns, terms.partners):
            hidden[:, columns[columns >= 0], torch.arange(count)[columns >= 0]] = _STEEPNESS
        hidden_bias[:, 0, :count] = -_STEEPNESS * terms.knots
        for k, (unit, output) in enumerate(places):
            skip[unit, :, output] = slopes[:, k]
            last[unit, :count, output] = self.weights[nonlinear, k].float()
            last_bias[unit, 0, output] = self.weights[0, k]
        return network
