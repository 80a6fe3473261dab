"""The parts of a fitted frengression."""

from dataclasses import dataclass

from torch import Tensor

from cohortsmith.frengression.chain import Chain
from cohortsmith.frengression.events import Events
from cohortsmith.frengression.history import Design
from cohortsmith.frengression.outcome import Outcome

ATTENDED, SKIPPED, GONE = 0.0, 1.0, 2.0


@dataclass(frozen=True)
class Stage:
    """The generators of one visit. g is `early`, `covariates` and `late`.

    Each of `outcomes` holds its f and h, or is the one value that it takes. `attendance` and
    `missingness` decide only what is recorded.
    """

    attendance: Chain
    early: Chain
    covariates: Chain
    late: Chain
    outcomes: tuple[Outcome | float, ...]
    noise_factor: Tensor
    missingness: Chain


@dataclass(frozen=True)
class Frengression:
    """`stages` holds the first visit's and, if there are more, the one that they share.

    `measured` [visits, outcomes] is false where the study does not record an outcome.
    """

    design: Design
    baseline: Chain
    stages: tuple[Stage, ...]
    measured: Tensor
    events: Events | None

    @property
    def is_pre_additive(self) -> bool:
        outcomes = (outcome for stage in self.stages for outcome in stage.outcomes)
        return any(isinstance(outcome, Outcome) and outcome.keeps_margin for outcome in outcomes)

    def stage(self, visit: int) -> Stage:
        return self.stages[min(visit, 1)]

    def assignment(self, visit: int, due: list[int]) -> Chain:
        stage = self.stage(visit)
        return stage.early if due[0] in self.design.plan.early else stage.late

    def propensities(self, visit: int, context: Tensor) -> Tensor:
        """[rows, arms] of the one treatment. A stage need not have every arm."""
        chain, arms = self.assignment(visit, [0]), self.design.treatments[0].atoms
        shares = (
            chain.first_shares(context, visit) if chain.links else arms.new_ones(len(context), 1)
        )
        return shares @ (chain.variables[0].atoms[:, None] == arms).double()

    def covariates_due(self, visit: int) -> list[int]:
        design = self.design
        return list(design.repeated_covariates if visit else range(len(design.covariates)))

    def outcome(self, visit: int, index: int) -> Outcome | float | None:
        return self.stage(visit).outcomes[index] if self.measured[visit, index] else None
