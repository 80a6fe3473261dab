"""The one seam through which noise passes, and the budget that is spent there.

Inputs are whole numbers, so that rounding cannot stretch a sensitivity. OpenDP draws from the
operating system's randomness: no seed reaches it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from opendp import domains, measurements, measures, metrics
from torch import Tensor

from cohortsmith.privacy.accounting import rho_for

Key = TypeVar("Key")

# OpenDP rounds every cost up, so a hair of the budget is held back.
_SPENDABLE = 1 - 1e-9


class Mechanisms:
    """Refuses to go past (epsilon, delta), whatever it is asked for."""

    def __init__(self, epsilon: float, delta: float) -> None:
        self.rho, self.spent = rho_for(epsilon, delta), 0.0

    @property
    def budget(self) -> "Budget":
        return Budget(self, self.rho * _SPENDABLE)

    def gaussian(self, sums: Tensor, sensitivity: float, scale: float) -> Tensor:
        """`sensitivity` bounds how far one subject moves `sums`, as a Euclidean length."""
        noise = measurements.make_gaussian(_vectors(), metrics.l2_distance(T=float), scale=scale)
        self._spend(noise.map(float(sensitivity)))
        return torch.tensor(noise(sums.numpy()), dtype=torch.int64)

    def noisy_max(self, scores: Tensor, sensitivity: int, scale: float) -> int:
        """`sensitivity` bounds how far one subject moves any one of `scores`."""
        choice = measurements.make_noisy_max(
            _vectors(),
            metrics.linf_distance(T="i64"),
            measures.zero_concentrated_divergence(),
            scale=scale,
        )
        self._spend(choice.map(sensitivity))
        return int(choice(scores.numpy()))

    def _spend(self, rho: float) -> None:
        if self.spent + rho > self.rho:
            raise RuntimeError("a private fit asked for more than its budget")
        self.spent += rho


class SimulatedMechanisms(Mechanisms):
    """Seeded noise of the same scale, to learn what it does. It must never see a real row."""

    def __init__(self, generator: torch.Generator) -> None:
        self.rho, self.spent, self._generator = math.inf, 0.0, generator

    def gaussian(self, sums: Tensor, sensitivity: float, scale: float) -> Tensor:
        return sums + scale * torch.randn(sums.shape, generator=self._generator)


def _vectors() -> Any:
    return domains.vector_domain(domains.atom_domain(T="i64"))


@dataclass(frozen=True)
class Budget:
    """A share of rho, to be divided further or spent once."""

    mechanisms: Mechanisms
    rho: float

    def split(self, weights: Sequence[float]) -> list["Budget"]:
        total = sum(weights) or 1.0
        return [Budget(self.mechanisms, self.rho * weight / total) for weight in weights]

    def divide(self, weights: Mapping[Key, float]) -> dict[Key, "Budget"]:
        return dict(zip(weights, self.split(list(weights.values())), strict=True))

    def spread(self, sensitivity: float) -> float:
        """The standard deviation of the noise that `noisy` adds."""
        return sensitivity / math.sqrt(2 * self.rho)

    def noisy(self, sums: Tensor, sensitivity: float) -> Tensor:
        flat = sums.long().flatten().contiguous()
        noised = self.mechanisms.gaussian(flat, sensitivity, self.spread(sensitivity))
        return noised.view(sums.shape).double()

    def noisy_count(self, count: int, most_each: int) -> float:
        """Never below its own noise, since it is divided by."""
        noised = float(self.noisy(torch.tensor([count]), most_each))
        return max(noised, self.spread(most_each), 10.0)

    def choose(self, scores: Tensor, sensitivity: int) -> int:
        return self.mechanisms.noisy_max(scores.long(), sensitivity, self.spread(sensitivity))
