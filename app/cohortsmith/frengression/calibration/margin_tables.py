"""The fitted margin as tables, where modifiers and treatments take few values."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.calibration.cells import Cells
from cohortsmith.frengression.calibration.dependence import by_particle
from cohortsmith.frengression.calibration.fitted_margin import HeldTreatment, ParticleMargin
from cohortsmith.frengression.calibration.lookup import Lookup
from cohortsmith.frengression.data.scale import interpolate
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.outcome.conditional import Law, Outcome
from cohortsmith.frengression.outcome.distributions import Distribution, Fixed, Levels
from cohortsmith.frengression.outcome.response import Response
from cohortsmith.frengression.simulation.course import Course
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.walk import by_rows
from cohortsmith.frengression.survival.hazards import UNSCALED, CumulativeHazard

_NORMALS = torch.linspace(-5, 5, 161, dtype=torch.float64)  # sixteen knots to a standard deviation
# As far out as a pool has draws.
_PROBES = normal.cdf(torch.linspace(-3.6, 3.6, 49, dtype=torch.float64))


@dataclass(frozen=True)
class MarginTables:
    """`outcomes` [visit][outcome] holds each cell's quantiles of the latent, or its chances
    [cells, levels - 1] of exceeding each level. `hazards` [period] is [causes, cells, knots]."""

    held: HeldTreatment
    cells: Cells
    outcomes: tuple[tuple[Lookup | Tensor | None, ...], ...]
    hazards: tuple[Tensor, ...]


def tabulate_margin(model: Frengression, cells: Cells, held: HeldTreatment) -> MarginTables:
    pool = ParticleMargin(model, cells.course(model), held, cells.noise(model), pooled=True)

    def table(law: Distribution | None) -> Lookup | Tensor | None:
        if not isinstance(law, Law):
            return None
        levels = law.discrete()
        return pool.average(levels.above)[0].T if levels else _quantiles(pool, law)

    outcomes, hazards = [], []
    for _, step in pool.steps:
        if step == "outcomes":
            laws = map(pool.laws.get, range(model.design.plan.outcomes))
            outcomes.append(tuple(map(table, laws)))
        elif step == "events":
            hazards.append(pool.heights[:, 0])
    return MarginTables(held, cells, tuple(outcomes), tuple(hazards))


def _quantiles(pool: ParticleMargin, law: Law) -> Lookup:
    """The pool's mixture is evaluated at quantiles of its own draws, and then inverted."""
    members, particles, cells = by_particle(pool.drawn[:, 0], MEMBERS * pool.weights.shape[2]).shape
    xi = Noise(0, 0, members * particles * cells, "probes").normal("xi", 1)
    ordered = pool.arranged(law.latents(by_rows(xi)))[0].sort(0).values
    probes = ordered[(_PROBES * (len(ordered) - 1)).long()].double()
    reach = (probes[[4, -1]] - probes[[0, -5]]) * torch.tensor([1.0, 2.5])[:, None, None]
    probes = torch.cat([probes[0] - reach[:, 0].flip(0), probes, probes[-1] + reach[:, 1]])
    points = (by_rows(probe.float().expand(members, particles, -1)) for probe in probes)
    below = [pool.average(normal.cdf(law.xi_at(each).double())) for each in points]
    normals = normal.quantile(torch.cat(below, 1)[0]).cummax(0).values
    heights = [
        interpolate(_NORMALS, knots.contiguous(), latents, right=True)
        for knots, latents in zip(normals.T, probes.T, strict=True)
    ]
    return Lookup(
        _NORMALS[:1].repeat(cells), _NORMALS.diff()[:1].repeat(cells), torch.stack(heights)
    )


@dataclass(frozen=True)
class _Tabulated:
    response: Response
    table: Lookup
    cell: Tensor

    def values(self, normals: Tensor) -> Tensor:
        return self.response.scale.decode(self.table.at(self.cell, normals.double()))

    def mean(self) -> Tensor:
        nodes, weights = normal.quadrature(2001)
        each = replace(self, cell=torch.arange(len(self.table.lows))).values(nodes[:, None])
        return (weights.double() @ each / weights.double().sum())[self.cell[:, 0]]

    def exact_mean(self) -> Tensor:
        return self.mean()

    def discrete(self) -> None:
        return None


@dataclass(frozen=True)
class TabulatedMargin:
    model: Frengression
    tables: MarginTables
    course: Course

    def law(self, visit: int, index: int) -> Distribution:
        cell = by_rows(self.tables.cells.locate(self.course)[0])
        outcome = self.model.stage(visit).outcomes[index]
        table = self.tables.outcomes[visit][index]
        if not isinstance(outcome, Outcome):
            return Fixed(outcome, cell.shape[2])
        if isinstance(table, Lookup):
            return _Tabulated(outcome.response, table, cell)
        assert table is not None
        assert outcome.response.levels is not None
        return Levels(outcome.response.levels, table[cell[:, 0]].mT)

    def hazard(self, period: int, cause: int) -> CumulativeHazard:
        assert self.model.events is not None
        cell = self.tables.cells.locate(self.course)[0].view(MEMBERS, -1)
        heights = self.tables.hazards[period - self.model.design.plan.first_period]
        return CumulativeHazard(self.model.events.knots(period), heights[cause][cell], UNSCALED)
