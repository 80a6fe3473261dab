"""The families in which a margin can be given in full."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.outcome.distributions import Distribution, Levels
from cohortsmith.spec.derive import Family

Parameters = Mapping[str, Tensor]


@dataclass(frozen=True)
class Range:
    """What a parameter may be."""

    words: str
    allows: Callable[[Tensor], Tensor]


_LARGEST = 1e100  # so that squares stay finite
_ANY = Range("a finite number", lambda v: v.abs() < _LARGEST)
_POSITIVE = Range("above 0", lambda v: (v > 0) & (v < _LARGEST))
_COUNT = Range("from 0 to 1e9", lambda v: (v >= 0) & (v <= 1e9))
_RANGES = {
    "p": Range("from 0 to 1", lambda v: (v >= 0) & (v <= 1)),
    "df": Range("above 1, for there to be a mean", lambda v: (v > 1) & (v < _LARGEST)),
    "meanlog": Range("from -200 to 200", lambda v: v.abs() <= 200),
    "sdlog": Range("above 0 and at most 10", lambda v: (v > 0) & (v <= 10)),
    "shape": Range("from 0.01 to 1e9", lambda v: (v >= 0.01) & (v <= 1e9)),
    "size": Range("from 0.01 to 1e9", lambda v: (v >= 0.01) & (v <= 1e9)),
    "rate": Range("0 or more", lambda v: (v >= 0) & (v < _LARGEST)),
}
COUNTS: tuple[Family, ...] = ("poisson", "negative_binomial")


def range_of(family: Family, parameter: str) -> Range:
    if parameter == "mean":
        return _COUNT if family in COUNTS else _POSITIVE if family == "gamma" else _ANY
    return _RANGES.get(parameter, _POSITIVE)


def distribution(family: Family, parameters: Parameters) -> Distribution:
    """Parameters are [members, 1, rows]."""
    if family == "bernoulli":
        return Levels(torch.tensor([0.0, 1.0], dtype=torch.float64), parameters["p"])
    return _Parametric(family, parameters)


@dataclass(frozen=True)
class _Parametric:
    family: Family
    parameters: Parameters

    def values(self, normals: Tensor) -> Tensor:
        given, normals = self.parameters, normals.double()
        below = normal.cdf(normals).clamp(1e-15, 1 - 1e-15)
        match self.family:
            case "normal":
                return given["mean"] + given["sd"] * normals
            case "lognormal":
                return (given["meanlog"] + given["sdlog"] * normals).exp()
            case "laplace":
                tail = 2 * normal.cdf(-normals.abs())
                return given["mean"] - given["scale"] * normals.sign() * tail.log()
            case "student_t":
                return given["mean"] + given["scale"] * _apply(special.stdtrit, given["df"], below)
            case "gamma":
                return (
                    given["mean"]
                    / given["shape"]
                    * _apply(special.gammaincinv, given["shape"], below)
                )
            case "poisson":
                return _count_quantiles(stats.poisson, below, given["mean"])
        chance = given["size"] / (given["size"] + given["mean"])
        return _count_quantiles(stats.nbinom, below, given["size"], chance)

    def mean(self) -> Tensor:
        given = self.parameters
        if self.family == "lognormal":
            return (given["meanlog"] + given["sdlog"].square() / 2).exp()[:, 0]
        return given["mean"][:, 0]

    def exact_mean(self) -> Tensor:
        return self.mean()

    def discrete(self) -> None:
        return None


def _apply(function: Callable[..., np.ndarray], *arguments: Tensor) -> Tensor:
    return torch.from_numpy(function(*(argument.numpy() for argument in arguments)))


def _count_quantiles(law: stats.rv_discrete, below: Tensor, *parameters: Tensor) -> Tensor:
    return _apply(law.ppf, below, *parameters).clamp(min=0)
