"""What is known of a cohort's source, whether it is a fitted model or a built-in scenario."""

from dataclasses import dataclass
from typing import Protocol

from cohortsmith.frengression.simulator import Frengression, Simulator
from cohortsmith.model.layout import Layout


class Population(Protocol):
    @property
    def layout(self) -> Layout: ...

    @property
    def simulator(self) -> Simulator: ...


@dataclass(frozen=True)
class FittedModel:
    """`identified` is false where covariates all but determine a treatment."""

    layout: Layout
    simulator: Frengression
    subjects: int
    identified: bool
