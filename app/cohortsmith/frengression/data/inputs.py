"""The features that f, h and the hazards read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import torch
from torch import Tensor

MOST_INTERACTIONS = 24  # each adds noise to the correction


@dataclass(frozen=True)
class Inputs:
    """Features [members or 1, rows, width]. `covariates` includes the modifiers.

    `treatments` has an entry for each treatment so far. `past` is `times` columns that say when
    this is, then earlier treatments. `carried` has each outcome's last value and the chance that it
    is carried forward, if the study ever does that.
    """

    treatments: tuple[Tensor, ...]
    past: Tensor
    times: int
    modifiers: Tensor
    covariates: Tensor
    carried: Tensor

    @staticmethod
    def join(parts: Sequence["Inputs"]) -> "Inputs":
        """The rows of each in turn."""
        columns = zip(*(part._tensors for part in parts), strict=True)
        return parts[0]._with([torch.cat(column, 1) for column in columns])

    @property
    def _tensors(self) -> list[Tensor]:
        return [*self.treatments, self.past, self.modifiers, self.covariates, self.carried]

    def _with(self, tensors: list[Tensor]) -> "Inputs":
        *treatments, past, modifiers, covariates, carried = tensors
        return Inputs(tuple(treatments), past, self.times, modifiers, covariates, carried)

    def take(self, rows: Tensor) -> "Inputs":
        """From shared rows to the rows [members or 1, batch]."""
        return self._with([part[0][rows] for part in self._tensors])

    def by_member(self, members: int) -> "Inputs":
        """From rows that lie member by member."""
        return self._with([part[0].unflatten(0, (members, -1)) for part in self._tensors])

    @property
    def unpenalised(self) -> int:
        """How many of h's first inputs are treatments and time, which are never shrunk."""
        return sum(part.shape[2] for part in (*self.treatments, self.past))

    @property
    def untreated(self) -> int:
        """How many contrasts hold no present treatment."""
        return 1 + self.modifiers.shape[2] + self.past.shape[2]

    def at_average_treatment(self) -> "Inputs":
        return replace(self, treatments=tuple(map(torch.zeros_like, self.treatments)))

    def for_margin(self) -> Tensor:
        return torch.cat([*self.treatments, self.past, self.modifiers], 2)

    def for_association(self) -> Tensor:
        return torch.cat([*self.treatments, self.past, self.covariates], 2)

    def contrasts(self) -> Tensor:
        """The terms by which f is corrected: the untreated, treatments, and products."""
        pairs = [*combinations(self.treatments, 2), *((t, self.modifiers) for t in self.treatments)]
        if sum(a.shape[2] * b.shape[2] for a, b in pairs) > MOST_INTERACTIONS:
            pairs = []
        pairs += [(part, self._centred_times) for part in self.treatments]
        products = [(a[..., :, None] * b[..., None, :]).flatten(2) for a, b in pairs]
        ones = self.modifiers.new_ones(*self.modifiers.shape[:2], 1)
        return torch.cat([ones, self.modifiers, self.past, *self.treatments, *products], 2)

    def main_effects(self) -> Tensor:
        """The covariates that are not among the contrasts. They are h's last inputs."""
        return self.covariates[..., self.modifiers.shape[2] :]

    def by_time(self, count: int) -> Tensor:
        """The products of time with the first `count` covariates, which are the baseline's."""
        return (self._centred_times[..., None] * self.covariates[..., None, :count]).flatten(2)

    @property
    def _centred_times(self) -> Tensor:
        """A product with these is each time's departure from the average."""
        return self.past[..., : self.times] - 1 / (self.times + 1)
