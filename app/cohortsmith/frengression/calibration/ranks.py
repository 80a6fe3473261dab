"""Three ways to map h's output through its own law among those at risk, and so make it normal.

It is [members, particles, subjects]. A slot names one outcome at one visit, or one cause in
one period.
"""

from collections.abc import Callable, Mapping
from typing import Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.calibration.cells import Cells
from cohortsmith.frengression.calibration.dependence import Association, chance_below
from cohortsmith.frengression.calibration.lookup import Lookup, straighten_tails
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.simulation.course import Course
from cohortsmith.frengression.simulation.walk import Walk, by_rows

PARTICLES = 32  # any number is exact; more keep more of the dependence, and cost more
_KNOTS = torch.linspace(-4.8, 4.8, 49, dtype=torch.float64)  # out to one in a million

Normaliser = Callable[[Tensor], Tensor]


class Ranks(Protocol):
    def rank(self, slot: int, h: Association, drawn: Tensor) -> tuple[Tensor, Normaliser]:
        """The normals of the drawn values, and the map for other draws of the subjects' own."""

    def thin(
        self, slot: int, h: Association, needed: Callable[[], Tensor], had_event: Tensor
    ) -> None:
        """Drops those who `had_event`: their normal fell short of what was `needed`."""

    def replenish(self, period: int) -> None: ...


class TableRanks:
    """From stored tables: one for each member and cell."""

    def __init__(self, cells: Cells, tables: Mapping[int, Lookup], course: Course) -> None:
        self._cells, self._tables, self._course = cells, tables, course

    def rank(self, slot: int, h: Association, drawn: Tensor) -> tuple[Tensor, Normaliser]:
        cell, onward = self._cells.locate(self._course)
        which = by_rows(cell) + self._cells.count * torch.arange(MEMBERS)[:, None, None]

        def normalise(scores: Tensor) -> Tensor:
            normals = self._tables[slot].at(which, scores)
            if onward is None:
                return normals
            return torch.lerp(normals, self._tables[slot].at(which + 1, scores), by_rows(onward))

        return normalise(drawn), normalise

    def thin(
        self, slot: int, h: Association, needed: Callable[[], Tensor], had_event: Tensor
    ) -> None:
        pass

    def replenish(self, period: int) -> None:
        pass


class PoolRanks:
    """Makes the tables, from a large pool for each cell. Particles are weighted by survival."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.tables: dict[int, Lookup] = {}
        self._weights = torch.ones(shape, dtype=torch.float64)

    def rank(self, slot: int, h: Association, drawn: Tensor) -> tuple[Tensor, Normaliser]:
        weights = self._weights / self._weights.sum(1, keepdim=True)
        mean = (weights * drawn).sum(1, keepdim=True)
        spread = (weights * (drawn - mean).square()).sum(1, keepdim=True).sqrt().clamp(min=1e-6)
        knots = mean + spread * _KNOTS[:, None]
        below, counts = [], []
        for knot, side in zip(knots.split(1, 1), _KNOTS.sign(), strict=True):
            chances = chance_below(h, knot, drawn.shape)
            tail = weights * (chances if side < 0 else 1 - chances)
            share = tail.sum(1)
            below.append(share if side < 0 else 1 - share)
            counts.append(share.square() / tail.square_().sum(1).clamp(min=1e-300))
        heights = normal.quantile(torch.stack(below, 2)).flatten(0, 1).cummax(1).values
        heights = straighten_tails(heights, torch.stack(counts, 2).flatten(0, 1))
        table = Lookup(knots[:, 0].flatten(), spread.flatten() * (_KNOTS[1] - _KNOTS[0]), heights)
        self.tables[slot] = table
        which = torch.arange(len(heights)).view(MEMBERS, 1, -1)
        return table.at(which, drawn), lambda scores: table.at(which, scores)

    def thin(
        self, slot: int, h: Association, needed: Callable[[], Tensor], had_event: Tensor
    ) -> None:
        normals = needed().expand_as(had_event).mT.flatten(0, 1).clamp(-40, 40)
        scores = self.tables[slot].inverse(normals).unflatten(0, (MEMBERS, -1)).mT
        spared = 1 - chance_below(h, scores, had_event.shape)
        self._weights = self._weights * spared.clamp(min=1e-12)
        self._weights /= self._weights.mean(1, keepdim=True)

    def replenish(self, period: int) -> None:
        pass


class CloneRanks:
    """Ranks each subject among clones with its modifiers and treatments, with jitter.

    Nothing tells the subject from its clones, so it is each particle with a chance equal to that
    particle's weight, and its weighted rank is exactly uniform. A clone that has an event is
    replaced by splitting a survivor, whose weight is shared out: that keeps the chances true, so
    events bring no bias however many there are.
    """

    def __init__(self, walk: Walk) -> None:
        self._walk = walk
        shape = (MEMBERS, PARTICLES, walk.noise.rows // (MEMBERS * PARTICLES))
        self._weights = torch.full(shape, 1 / PARTICLES, dtype=torch.float64)

    def rank(self, slot: int, h: Association, drawn: Tensor) -> tuple[Tensor, Normaliser]:
        weights = self._weights / self._weights.sum(1, keepdim=True).clamp(min=1e-300)
        jitter = self._walk.noise.uniform(f"jitter {slot}", 2).view(2, *drawn.shape)
        # Far in a tail, scores can tie; they must not be ordered by who is the subject.
        order = (drawn.double() + 1e-9 * jitter[1].double()).argsort(1)
        upto = torch.empty_like(weights).scatter_(1, order, weights.gather(1, order).cumsum(1))

        def normalise(scores: Tensor) -> Tensor:
            below = ((drawn[:, 1:, None] < scores[:, None]) * weights[:, 1:, None]).sum(1)
            return normal.quantile(below + jitter[0, :, :1] * weights[:, :1])

        return normal.quantile(upto - (1 - jitter[0]) * weights), normalise

    def thin(
        self, slot: int, h: Association, needed: Callable[[], Tensor], had_event: Tensor
    ) -> None:
        self._weights = self._weights * ~had_event

    def replenish(self, period: int) -> None:
        weights = torch.where(self._weights.sum(1, keepdim=True) > 0, self._weights, 1.0)
        weights = weights / weights.sum(1, keepdim=True)
        uniform = self._walk.noise.uniform(f"parents {period}", 1).view(weights.shape).double()
        chosen = torch.searchsorted(weights.cumsum(1).mT.contiguous(), uniform.mT.contiguous()).mT
        own = torch.arange(PARTICLES)[:, None]
        parents = torch.where(weights > 0, own, chosen.clamp(max=PARTICLES - 1))
        copies = torch.zeros_like(weights).scatter_add_(1, parents, torch.ones_like(weights))
        self._weights = (weights / copies.clamp(min=1)).gather(1, parents)
        self._walk.reorder(
            torch.arange(weights.numel()).view_as(weights).gather(1, parents).flatten()
        )
