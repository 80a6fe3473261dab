"""A fitted frengression: φ = (g, f, h) in the paper's section 2.3."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.history import FeatureDesign
from cohortsmith.frengression.data.plan import VISIT_STEPS, Step
from cohortsmith.frengression.debiasing.sampling_error import SamplingError
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.past.chain import Chain
from cohortsmith.frengression.past.generator import Past
from cohortsmith.frengression.past.keeping import Rules
from cohortsmith.frengression.survival.hazards import Events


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

    @staticmethod
    def of_chains(
        chains: Mapping[Step, Chain],
        outcomes: tuple[Outcome | float, ...],
        factor: Tensor | None = None,
    ) -> "Stage":
        attendance, early, covariates, late, missingness = (chains[step] for step in VISIT_STEPS)
        factor = torch.eye(len(outcomes)) if factor is None else factor
        return Stage(attendance, early, covariates, late, outcomes, factor, missingness)

    @property
    def chains(self) -> dict[Step, Chain]:
        """By step. That of the outcomes says which are missing."""
        drawn = (self.attendance, self.early, self.covariates, self.late, self.missingness)
        return dict(zip(VISIT_STEPS, drawn, strict=True))


@dataclass(frozen=True)
class Frengression:
    """`stages` holds the first visit's and, if there are more, the one that they share.

    `measured` [visits, outcomes] is false where the study does not record an outcome.
    A private fit's `sampling_error` includes its noise. A fit stored in format 1 has none.
    """

    design: FeatureDesign
    baseline: Chain
    stages: tuple[Stage, ...]
    measured: Tensor
    events: Events | None
    sampling_error: SamplingError | None = None
    rules: Rules | None = field(default=None, metadata={"stored": False})

    def with_rules(self, rules: Rules | None) -> "Frengression":
        return replace(self, baseline=replace(self.baseline, rules=rules), rules=rules)

    @property
    def g(self) -> Past:
        chains = tuple((stage.early, stage.covariates, stage.late) for stage in self.stages)
        return Past(self.design, self.baseline, chains)

    @property
    def is_pre_additive(self) -> bool:
        outcomes = (outcome for stage in self.stages for outcome in stage.outcomes)
        return any(isinstance(outcome, Outcome) and outcome.keeps_margin for outcome in outcomes)

    def stage(self, visit: int) -> Stage:
        return self.stages[min(visit, 1)]

    def outcome(self, visit: int, index: int) -> Outcome | float | None:
        return self.stage(visit).outcomes[index] if self.measured[visit, index] else None
