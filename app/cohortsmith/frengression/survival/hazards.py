"""Times to events: a hazard for each cause, which the history scales in each period.

Time is counted in ticks, the precision of the data. Tick k covers (k - 1, k]. Within a tick the
event comes first, then competing events, then censoring. An indicator has one tick a visit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from cohortsmith.frengression.data.grid import Grid
from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.data.scale import interpolate
from cohortsmith.frengression.data.training_data import FollowUp
from cohortsmith.frengression.numerics.network import Network

MESH_CELLS = 32  # so that a chosen hazard can follow time where events are sparse
UNSCALED = torch.ones((), dtype=torch.float64)
Ticks = TypeVar("Ticks", Tensor, float)


@dataclass(frozen=True)
class CumulativeHazard:
    """A hazard summed from a period's start: `heights` at `knots`, linear between, times `scale`.

    `heights` is [knots] or [members, rows, knots]; `scale` is [members, 1, rows] or `UNSCALED`.
    """

    knots: Tensor
    heights: Tensor
    scale: Tensor

    def at(self, ticks: Tensor) -> Tensor:
        """[members, ticks, rows]."""
        cell = (torch.searchsorted(self.knots, ticks) - 1).clamp(0, len(self.knots) - 2)
        share = (ticks - self.knots[cell]) / self.knots.diff()[cell]
        heights = torch.lerp(self.heights[..., cell], self.heights[..., cell + 1], share)
        return (heights[None, None] if heights.dim() == 1 else heights).mT * self.scale

    def reached(self, exponential: Tensor) -> Tensor:
        """The tick in which it passes each of [members, draws, rows], or infinity."""
        wanted = (exponential / self.scale).mT.contiguous()
        above = torch.searchsorted(self.heights, wanted, right=True)
        cell = (above - 1).clamp(max=len(self.knots) - 2)
        low, high = (
            self.heights[k] if self.heights.dim() == 1 else self.heights.gather(2, k)
            for k in (cell, cell + 1)
        )
        ticks = (wanted - low) / (high - low) * self.knots.diff()[cell]
        ticks = self.knots[cell] + ticks.ceil().clamp(min=1)
        return torch.where(above < len(self.knots), ticks, math.inf).mT


@dataclass(frozen=True)
class DrawnEvent:
    """Drawn ticks [members, 1, rows], as a hazard that is certain from then on."""

    ticks: Tensor

    @staticmethod
    def by_first(ticks: Tensor) -> list["DrawnEvent"]:
        """From each cause's ticks. Only the cause that comes first counts."""
        first, cause = ticks.min(0)
        return [DrawnEvent(first.masked_fill(cause != k, math.inf)) for k in range(len(ticks))]

    def at(self, ticks: Tensor) -> Tensor:
        return (self.ticks <= ticks[:, None]).double() * 50


@dataclass(frozen=True)
class Hazard:
    """`baseline` is cumulative, on the mesh. `correction` is [members, contrasts]."""

    baseline: Tensor
    network: Network
    correction: Tensor

    def relative(self, inputs: Inputs) -> Tensor:
        """[members, 1, rows]."""
        shift = (inputs.contrasts() @ self.correction[:, :, None]).mT
        return (self.network(inputs.for_association()) + shift).clamp(-20, 12).double().exp()


@dataclass(frozen=True)
class Events:
    """`mesh` holds ticks; period p runs from its point `edges[p]` to `edges[p + 1]`.

    `grid` gives a tick's length, or is None for an indicator. Censoring falls on multiples of
    `censoring_ticks`, and `reasons` has the shares of its statuses in each `stretch_of` time.
    """

    mesh: Tensor
    edges: tuple[int, ...]
    grid: Grid | None
    causes: tuple[Hazard, ...]
    censoring: Hazard | None
    reasons: Tensor
    censoring_ticks: int = 1

    @staticmethod
    def of(data: FollowUp, mesh: Tensor, hazards: Sequence[Hazard], reasons: Tensor) -> "Events":
        """`hazards` are those of the causes, then that of censoring if there is one."""
        edges = tuple(torch.searchsorted(mesh, data.bounds).tolist())
        censoring = hazards[-1] if len(hazards) > data.causes else None
        return Events(mesh, edges, data.grid, tuple(hazards[: data.causes]), censoring, reasons)

    def knots(self, period: int) -> Tensor:
        return self.mesh[self.edges[period] : self.edges[period + 1] + 1]

    def cumulative(self, hazard: Hazard, period: int, inputs: Inputs) -> CumulativeHazard:
        heights = hazard.baseline[self.edges[period] : self.edges[period + 1] + 1]
        return CumulativeHazard(self.knots(period), heights - heights[0], hazard.relative(inputs))

    def time_of(self, ticks: Ticks) -> Ticks:
        """On the user's scale; for an indicator, the visit's position."""
        grid = self.grid
        return ticks - 1 if grid is None else ticks * grid.stride / 10.0**grid.decimals

    def with_points(self, ticks: Tensor) -> "Events":
        """The same hazards, on a mesh that also has these points."""
        mesh = torch.cat([self.mesh, ticks.round().clamp(0, float(self.mesh[-1]))]).unique()

        def moved(hazard: Hazard) -> Hazard:
            baseline = interpolate(mesh, self.mesh, hazard.baseline, right=True)
            return replace(hazard, baseline=baseline)

        return replace(
            self,
            mesh=mesh,
            edges=tuple(torch.searchsorted(mesh, self.mesh[list(self.edges)]).tolist()),
            causes=tuple(map(moved, self.causes)),
            censoring=self.censoring and moved(self.censoring),
        )

    def refined(self, digits: int) -> "Events":
        """The same hazards, with event times given to more decimals."""
        assert self.grid is not None
        factor = 10**digits * self.grid.stride
        return replace(
            self,
            mesh=self.mesh * factor,
            grid=Grid(self.grid.decimals + digits, 1, 0),
            censoring_ticks=self.censoring_ticks * factor,
        )


def to_ticks(times: Tensor, grid: Grid) -> Tensor:
    return (times / grid.step - 1e-6).ceil()


def period_bounds(starts: Tensor, horizon: float) -> Tensor:
    inner = starts[(starts > 0) & (starts < horizon)]
    bounds: Tensor = torch.cat([inner, inner.new_tensor([0, horizon])]).unique()
    return bounds


def even_mesh(points: Tensor, cells: int = MESH_CELLS) -> Tensor:
    """These ticks, and evenly spaced ones from 0 to the last of them."""
    even = torch.linspace(0, float(points.max()), cells + 1, dtype=torch.float64).round()
    mesh: Tensor = torch.cat([points, even]).unique()
    return mesh


def stretch_of(ticks: Tensor, bounds: Tensor) -> Tensor:
    """The period of each tick, or one past the last for the very end of follow-up."""
    periods = (torch.searchsorted(bounds, ticks) - 1).clamp(min=0)
    return periods.masked_fill(ticks >= bounds[-1], len(bounds) - 1)


def exponential(uniform: Tensor) -> Tensor:
    return -torch.log1p(-uniform.double())


def incidence(hazards: Tensor, widths: Tensor) -> Tensor:
    """The chance of each cause in each cell, for those at risk at the first cell's start.

    `hazards` [causes, ..., cells, rows] are spread evenly over each cell's `widths` ticks.
    """
    total = hazards.sum(0)
    reached = (total - total.cumsum(-2)).exp() * -torch.expm1(-total)
    if len(hazards) == 1:
        return reached[None]
    each = hazards / widths[:, None]
    first = (each - each.cumsum(0)).exp() * -torch.expm1(-each)
    return reached * first / first.sum(0).clamp(min=1e-300)


def hazards_of(chances: Tensor, widths: Tensor) -> Tensor:
    """The inverse of `incidence`."""
    ended = chances.sum(0)
    at_risk = (1 - ended.cumsum(-2) + ended).clamp(min=1e-12)
    total = -torch.log1p(-(ended / at_risk).clamp(max=1 - 1e-12))
    first = chances / ended.clamp(min=1e-300) * -torch.expm1(-total / widths[:, None])
    left = (1 - first.cumsum(0) + first).clamp(min=1e-12)
    return -torch.log1p(-(first / left).clamp(max=1 - 1e-12)) * widths[:, None]
