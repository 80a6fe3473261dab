"""Converts between (epsilon, delta) and zCDP's rho, in which releases add up."""

import math
from functools import cache, lru_cache
from typing import Any

from opendp import combinators, domains, measurements, metrics
from opendp.mod import OpenDPException, enable_features

enable_features("contrib")

_BISECTIONS = 40  # gives rho to about ten digits


@cache
def _unit_gaussian() -> Any:
    """Its rho is half the square of the distance that it is asked about."""
    space = domains.atom_domain(T=float, nan=False), metrics.absolute_distance(T=float)
    return combinators.make_zCDP_to_approxDP(measurements.make_gaussian(*space, scale=1.0))


def epsilon_of(rho: float, delta: float) -> float:
    try:
        return float(_unit_gaussian().map(math.sqrt(2 * rho)).epsilon(delta))
    except OpenDPException:
        # OpenDP overflows far beyond any useful budget. This classical bound is only looser.
        return rho + 2 * math.sqrt(rho * -math.log(delta))


@lru_cache(maxsize=256)
def rho_for(epsilon: float, delta: float) -> float:
    """The most that may be spent within (epsilon, delta)."""
    # From the classical bound, which always holds, to where the conversion no longer allows.
    root = math.sqrt(-math.log(delta))
    low = (epsilon / (math.sqrt(epsilon + root**2) + root)) ** 2
    high = 2 * epsilon + 1
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if epsilon_of(middle, delta) <= epsilon else (low, middle)
    return low
