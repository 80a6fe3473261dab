"""Coded terms in a hierarchy, such as an adverse event's term and its body system.

A subject who has had one is likely to have it again, so each level of the hierarchy is a Pólya
urn: a row repeats an earlier one of its subject's, or else is drawn from its arm's shares. That is
the Dirichlet-multinomial law, which gives both the rows and the subjects that a term has.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from pydantic import BaseModel
from scipy.special import digamma, gammaln

from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.field import Numbers
from cohortsmith.rules.columns import Positions
from cohortsmith.spec.base import Level

_CONCENTRATIONS = np.geomspace(0.1, 1000, 17)
_ROUNDS = 12
_PRIOR_SUBJECTS = 4  # towards all arms' shares, so that a term that one arm lacked is not barred
_NEVER = 1e-15
WITHOUT_EVENT, AFTER_EVENT, EVENT = range(3)


@dataclass(frozen=True)
class Strata:
    """Each row's arm, of so many, and its kind: where a first occurrence is an event of another
    table, a row is that `EVENT`, another of its subject's, or one of a subject without it.
    """

    arms: Positions
    kinds: Positions
    count: int

    @property
    def numbers(self) -> Positions:
        return self.kinds * self.count + self.arms


class Tier(BaseModel):
    """Each node's parent in the tier above, and its share of that one's in each stratum."""

    parents: list[int]
    shares: list[list[float]]
    concentration: float


class Restriction(BaseModel):
    """A node that only subjects with one `level` of a column have, as only men have a prostate."""

    tier: int
    node: int
    column: str
    level: Level


class Terms(BaseModel):
    """`columns` have a value for each node of the last of the `tiers`."""

    columns: dict[str, list[Level | None]]
    tiers: list[Tier]
    restrictions: list[Restriction] = []

    def draw(
        self, subjects: Positions, strata: Strata, known: Mapping[str, pl.Series], noise: Noise
    ) -> Positions:
        """A last node for each row. The `known` columns are of subjects."""
        nodes = np.zeros(len(subjects), np.intp)
        for depth, tier in enumerate(self.tiers):
            fresh, again, which = noise.uniform(f"tier {depth}", 3).double().numpy()
            own = [each for each in self.restrictions if each.tier == depth]
            drawn = _pick(tier, own, nodes, strata.numbers, subjects, known, fresh)
            urns = subjects * (nodes.max(initial=0) + 1) + nodes
            order = np.argsort(urns, kind="stable")
            starts = np.searchsorted(urns[order], urns[order])
            earlier = np.arange(len(order)) - starts
            repeats = again * (earlier + tier.concentration) < earlier
            origins = starts + np.where(repeats, (which * earlier).astype(np.intp), earlier)
            while (origins != (further := origins[origins])).any():
                origins = further
            nodes[order] = drawn[order][origins]
        return nodes


def _pick(
    tier: Tier,
    restrictions: list[Restriction],
    parents: Positions,
    strata: Positions,
    subjects: Positions,
    known: Mapping[str, pl.Series],
    uniform: Numbers,
) -> Positions:
    """Nodes are in order of their parents."""
    conditions = list(dict.fromkeys((each.column, each.level) for each in restrictions))
    barred = [
        (known[name] != level).fill_null(False).to_numpy()[subjects] for name, level in conditions
    ]
    kinds, places = np.unique(np.stack([strata, *barred], 1), axis=0, return_inverse=True)
    owners, drawn = np.array(tier.parents), np.zeros(len(parents), np.intp)
    for position, (stratum, *bars) in enumerate(kinds):
        shares = np.array(tier.shares[stratum])
        for each in restrictions:
            # Not quite 0, in case a parent has no other child.
            shares[each.node] *= 1e-9 if bars[conditions.index((each.column, each.level))] else 1
        shares /= np.bincount(owners, shares)[owners]
        rows = np.flatnonzero(places == position)
        found = np.searchsorted(shares.cumsum(), parents[rows] + uniform[rows])
        ends = (np.searchsorted(owners, parents[rows], side) for side in ("left", "right"))
        drawn[rows] = found.clip(next(ends), next(ends) - 1)
    return drawn


def fit_tier(nodes: Positions, parents: Positions, subjects: Positions, strata: Strata) -> Tier:
    """By maximum likelihood, with Minka's fixed point for the shares. `parents` are of nodes.

    An event is in the urn from the start, and has shares of its own.
    """
    size, is_event = len(parents), strata.kinds == EVENT
    shape = (int(strata.kinds.max()) + 1, strata.count, size)

    def counted(keys: Positions) -> tuple[Positions, Positions, Positions]:
        """For each key a row of it, if possible no event; its events; and its other rows."""
        order = np.argsort(is_event, kind="stable")
        _, firsts, places = np.unique(keys[order], return_index=True, return_inverse=True)
        events = np.bincount(places, is_event[order])
        return order[firsts], events, np.bincount(places) - events

    def normalised(weights: Numbers) -> Numbers:
        starts = np.flatnonzero(np.diff(parents, prepend=-1))
        return np.asarray(weights / np.add.reduceat(weights, starts, -1)[..., parents])

    cells, seeds, rows = counted(subjects * size + nodes)
    _, seeded, totals = counted(subjects * size + parents[nodes])
    places = strata.numbers * size + nodes
    events = np.bincount(places[is_event], minlength=np.prod(shape))

    def fitted(concentration: float) -> tuple[float, Tier]:
        draws = 1.0 * (rows > 0)
        for _ in range(_ROUNDS):
            weights = (events + np.bincount(places[cells], draws, len(events))).reshape(shape)
            prior = normalised(weights.sum(1, keepdims=True) + _NEVER * np.bincount(nodes))
            shares = normalised(weights + _PRIOR_SUBJECTS * prior)
            own = concentration * shares.ravel()[places[cells]]
            draws = own * (digamma(own + seeds + rows) - digamma(own + seeds))
        chance = (gammaln(own + seeds + rows) - gammaln(own + seeds)).sum()
        chance += (gammaln(concentration + seeded) - gammaln(concentration + seeded + totals)).sum()
        listed = [[float(f"{share:.4g}") for share in each] for each in shares.reshape(-1, size)]
        return chance, Tier(parents=parents.tolist(), shares=listed, concentration=concentration)

    return max(map(fitted, _CONCENTRATIONS.tolist()), key=lambda each: each[0])[1]
