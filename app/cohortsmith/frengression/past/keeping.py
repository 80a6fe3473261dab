"""How a draw is held to rules between columns. What the rules say is the caller's to know."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

from cohortsmith.frengression.data.plan import Step
from cohortsmith.frengression.simulation.noise import Noise

# From some rows and a count, to so many more draws [count, rows] of one variable.
Redraw = Callable[[Tensor, int], Tensor]


class Keeper(Protocol):
    """Follows one set of rows through the variables of one step, by their positions in it."""

    def start(self) -> Mapping[int, Tensor]:
        """The variables that are computed from what was known already."""

    def settle(self, index: int, drawn: Tensor, redraw: Redraw | None) -> Mapping[int, Tensor]:
        """Takes a variable's draws, and gives the final values of any that they settle."""

    def reorder(self, rows: Tensor) -> None: ...

    def failed(self) -> Tensor:
        """The rows that still break a rule."""

    def again(self, rows: Tensor, noise: Noise) -> "Keeper":
        """One for drawing these rows anew."""


@dataclass
class SoFar:
    """A walk's values: the `baseline` [rows, columns], and the rest by visit, step and position."""

    baseline: Tensor
    later: dict[tuple[int, Step, int], Tensor] = field(default_factory=dict)

    def add(self, visit: int, step: Step, values: Mapping[int, Tensor]) -> None:
        self.later |= {(visit, step, k): column for k, column in values.items()}

    def take(self, rows: Tensor) -> "SoFar":
        return SoFar(self.baseline[rows], {at: each[rows] for at, each in self.later.items()})


class Rules(Protocol):
    """Each method gives None where no rule concerns these variables."""

    @property
    def outcomes(self) -> Collection[int]:
        """Those whose values a rule may change."""

    def for_baseline(self, given: Collection[int], noise: Noise) -> Keeper | None: ...

    def for_step(
        self,
        visit: int,
        step: Step,
        due: Sequence[int],
        so_far: SoFar | None,
        noise: Noise,
        given: Collection[int] = (),
    ) -> Keeper | None:
        """`given` are positions among those `due`. Treatments' rules need nothing `so_far`."""

    def in_turn(self, outcomes: Collection[int]) -> list[int]:
        """The order in which outcomes are settled."""
