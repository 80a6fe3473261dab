"""A baseline hazard: constant between knots, as a smoothed Breslow estimate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.data.scale import FEWEST_SHARING, interpolate
from cohortsmith.frengression.data.training_data import FollowUp, StepRows
from cohortsmith.frengression.survival.relative_hazard import Exposure

_MOST_GROUPS = 40  # each then holds 2.5% of the events
_STEPS = 5  # of a fixed point, which is reached at once unless ties are heavy
_LARGEST = 7.0  # hazard in one tick: an event is then certain to one in a thousand


def choose_knots(ticks: Tensor, bounds: Tensor) -> Tensor:
    """They part events into small groups. A tick that a whole group shares is a cell by itself."""
    if not len(ticks):
        return bounds
    ordered = ticks.sort().values
    size = max(FEWEST_SHARING, math.ceil(len(ordered) / _MOST_GROUPS))
    distinct, counts = ordered.unique(return_counts=True)
    spikes = distinct[counts >= max(FEWEST_SHARING, size // 2)]
    # The first groups are small, since a wide first cell would start the events too soon.
    first = ordered[[k for k in (size // 16, size // 4) if k >= FEWEST_SHARING]]
    ends = [ordered[:1] - 1, first, ordered[size - 1 :: size], ordered[-1:]]
    knots: Tensor = torch.cat([bounds, *ends, spikes - 1, spikes]).unique()
    return knots


@dataclass(frozen=True)
class RiskSet:
    """Each row is at risk of one cause from tick `start`, and lasts through `survived` without it.

    If it `had_event`, that was in the next tick.
    """

    knots: Tensor
    start: Tensor
    survived: Tensor
    had_event: Tensor

    @staticmethod
    def of(data: FollowUp, rows: StepRows, happened: Tensor, cause: int) -> "RiskSet":
        # A cause is not at risk in the tick in which an earlier one came.
        survived = data.end - (happened | (data.status < cause)).double()
        start, stop = data.bounds[rows.visits], data.bounds[rows.visits + 1]
        return RiskSet(
            choose_knots(data.end[happened], data.bounds),
            start.maximum(data.entry[rows.subjects]),
            survived[rows.subjects].minimum(stop),
            happened[rows.subjects] & (data.end[rows.subjects] <= stop),
        )

    def events(self) -> Tensor:
        """How many there are between each pair of knots."""
        cells = torch.searchsorted(self.knots, self.survived[self.had_event] + 1) - 1
        return cells.bincount(minlength=len(self.knots) - 1).double()

    def baseline(self, relative: Tensor) -> Tensor:
        """The cumulative hazard at the knots that best fits rows with these `relative` hazards."""
        lasted = torch.stack(
            [(self.survived.clamp(max=k) - self.start.clamp(max=k)) @ relative for k in self.knots]
        ).diff()
        cells = torch.searchsorted(self.knots, self.survived[self.had_event] + 1) - 1
        own, rates = relative[self.had_event], torch.zeros_like(lasted)
        for _ in range(_STEPS):
            # The part of an event's own tick that passed before it.
            within = (own * rates[cells]).clamp(1e-4, 50)
            passed = own * (1 / within - 1 / torch.expm1(within))
            exposed = lasted.index_add(0, cells, passed).clamp(min=1e-9)
            rates = (self.events() / exposed).clamp(max=_LARGEST)
        return torch.cat([rates.new_zeros(1), (rates * self.knots.diff()).cumsum(0)])

    def exposure(self, baseline: Tensor) -> Exposure:
        start, last, after = (
            interpolate(ticks, self.knots, baseline, right=True)
            for ticks in (self.start, self.survived, self.survived + self.had_event)
        )
        return Exposure((last - start).float(), (after - last).float(), self.had_event)
