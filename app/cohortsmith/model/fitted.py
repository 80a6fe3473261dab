"""What is known of a cohort's source, whether it is a fitted model or a built-in scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

from cohortsmith.frengression.calibration.build import Calibration
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.simulation.course import Simulator
from cohortsmith.frengression.simulation.simulator import ModelSimulator
from cohortsmith.model.block_plan import NEWEST_PLAN, BlockPlan
from cohortsmith.model.deriving.margins import margin_targets, with_margins
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.linked.groups import Group, groups_of
from cohortsmith.model.linked.stored import LinkedTables
from cohortsmith.model.others.chains import OtherChain
from cohortsmith.model.robust.means import ArmMeans
from cohortsmith.model.rules.hooks import ModelRules, with_baseline_rules, with_rules
from cohortsmith.spec.derive import Changes
from cohortsmith.spec.privacy import PrivacyRequest
from cohortsmith.spec.rules import RuleSummary


class Population(Protocol):
    @property
    def layout(self) -> CohortLayout: ...

    @property
    def simulator(self) -> Simulator: ...

    @property
    def block_plan(self) -> BlockPlan: ...


@dataclass(frozen=True)
class Derivation:
    """Every change since the fit. `model` is the fitted one with those to its past made."""

    changes: Changes
    model: Frengression
    calibration: Calibration | None


@dataclass(frozen=True)
class PrivatePast:
    """A `model` of g alone, and the ordinary fit's layout whose covariates it has `replaced`."""

    model: "FittedModel"
    replaced: CohortLayout


@dataclass(frozen=True)
class FittedModel:
    """`columns` is the layout before any margin is replaced, and `calibration` is the fit's own.

    `identified` is false where covariates all but determine a treatment. `robust_means` are
    by outcome, and are read from the rows without any privacy.

    With `privacy`, all that was fitted is private, `subjects` included. With `tables`, its own
    columns are a trial's causal ones and those of its subjects, from which each table is made.
    """

    columns: CohortLayout
    fitted: Frengression
    calibration: Calibration | None
    subjects: int
    identified: bool
    derivation: Derivation | None = None
    robust_means: Mapping[str, ArmMeans] = field(default_factory=dict)
    privacy: PrivacyRequest | None = None
    has_fitted_outcomes: bool = True
    private_past: PrivatePast | None = None
    others: tuple[OtherChain, ...] = ()
    tables: LinkedTables | None = None
    block_plan: BlockPlan = NEWEST_PLAN

    @property
    def changes(self) -> Changes:
        return self.derivation.changes if self.derivation else Changes()

    @property
    def has_intervals(self) -> bool:
        """Whether its members still differ as fits to other real samples would."""
        changes = self.changes
        return not (
            self.privacy or changes.margin or changes.dependence or changes.replaces_covariates
        )

    @cached_property
    def layout(self) -> CohortLayout:
        events = (self.derivation.model if self.derivation else self.fitted).events
        return with_margins(self.columns, self.changes, events)

    @cached_property
    def rules(self) -> ModelRules:
        return ModelRules(self.layout)

    @cached_property
    def groups(self) -> dict[str, list[Group]]:
        """Of each of its `tables`."""
        fields, margins = self.layout.fields, self.changes.margin
        chosen = [
            each.name for each in fields if each.name in margins and each.type == "continuous"
        ]
        # Under a chosen hazard, times are finer than they were recorded.
        chosen += [each.name for each in fields if each.role == "time" and self._has_fine_times]
        return (
            groups_of(self.tables, [*chosen, *self.layout.rules.unrounded]) if self.tables else {}
        )

    @property
    def _has_fine_times(self) -> bool:
        events = (self.derivation.model if self.derivation else self.fitted).events
        return bool(events and events.censoring_ticks > 1)

    @property
    def rule_summaries(self) -> list[RuleSummary]:
        tables = self.tables.layout.tables if self.tables else []
        return [
            *self.columns.rules.summaries,
            *(rule for each in tables for rule in each.summaries),
        ]

    @cached_property
    def simulator(self) -> ModelSimulator:
        model, calibration = self.fitted, self.calibration
        if self.derivation:
            model, calibration = self.derivation.model, self.derivation.calibration
        fitted = with_baseline_rules(replace(self.fitted, events=model.events), self.rules)
        return ModelSimulator(
            with_rules(model, self.rules),
            fitted,
            calibration,
            margin_targets(self.columns, fitted, self.changes),
        )

    @cached_property
    def as_fitted(self) -> "FittedModel":
        return replace(self, derivation=None)
