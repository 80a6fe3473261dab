"""What is public about a study's columns."""

from dataclasses import dataclass

from cohortsmith.frengression.data.grid import UNROUNDED, Grid
from cohortsmith.frengression.data.variable import Kind


@dataclass(frozen=True)
class PublicDomain:
    """A column holds one of `codes`, in rising order, or else a number between `limits`."""

    kind: Kind
    codes: tuple[float, ...] = ()
    limits: tuple[float, float] = (0.0, 1.0)
    grid: Grid = UNROUNDED
    nullable: bool = False


@dataclass(frozen=True)
class PublicDomains:
    """In the order of the training data's columns. `outcomes` is None if they are not to be read.

    Nobody's follow-up ends in the first `quiet` ticks.
    """

    baseline: tuple[PublicDomain, ...]
    covariates: tuple[PublicDomain, ...]
    treatments: tuple[PublicDomain, ...]
    outcomes: tuple[PublicDomain, ...] | None
    quiet: float
