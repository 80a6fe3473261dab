"""What is public about a study's columns."""

from dataclasses import dataclass

from cohortsmith.frengression.grid import Grid
from cohortsmith.frengression.variable import Kind

UNROUNDED = Grid(0, 0, 0)


@dataclass(frozen=True)
class Extent:
    """A column holds one of `codes`, in rising order, or else a number between `limits`."""

    kind: Kind
    codes: tuple[float, ...] = ()
    limits: tuple[float, float] = (0.0, 1.0)
    grid: Grid = UNROUNDED
    nullable: bool = False


@dataclass(frozen=True)
class Extents:
    """In the order of the observations' columns. `outcomes` is None if they are not to be read.

    Nobody's follow-up ends in the first `quiet` ticks.
    """

    baseline: tuple[Extent, ...]
    covariates: tuple[Extent, ...]
    treatments: tuple[Extent, ...]
    outcomes: tuple[Extent, ...] | None
    quiet: float
