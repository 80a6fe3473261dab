"""`among`: those who would have had a treatment unprompted, as for the effect on the treated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.errors import Faults, RefusalError, suggestion
from cohortsmith.frengression.data.history import History
from cohortsmith.frengression.data.plan import VisitPlan
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.past.links import Draw
from cohortsmith.frengression.simulation.course import natural
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.simulator import ModelSimulator
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.sampling.regime import Regime
from cohortsmith.spec.base import Level

NOBODY = "Hardly any of these subjects would have had the treatments in `among`. Widen it."


@dataclass(frozen=True)
class Among:
    """`arms` has, by position among the treatments, the visit at which it is first given and the
    code that it has there.

    A subject counts `by_propensity` where every regime replaces the one treatment. Otherwise the
    draw itself bears on the outcome, and they count if it is as asked.
    """

    model: FittedModel
    arms: dict[int, tuple[int, float]]
    by_propensity: bool

    @staticmethod
    def check(
        model: FittedModel,
        asked: dict[str, Level],
        regimes: Sequence[Regime],
        faults: Faults,
        where: str,
    ) -> "Among | None":
        layout, arms = model.layout, {}
        for name, value in asked.items():
            with faults.at(where, "among", name):
                if name not in layout.treatments:
                    raise RefusalError(
                        f"{name!r} is not a treatment. {suggestion(name, layout.treatments)} For a "
                        "covariate, use `given`."
                    )
                field, index = layout.by_name[name], layout.treatments.index(name)
                if field.levels is None:
                    raise RefusalError(
                        f"{name!r} is a dose, and hardly anyone has one exact dose. `among` takes "
                        "arms; upload the people whom you mean as `subjects`."
                    )
                arms[index] = _first_given(model, index), field.encode_value(value)
        is_replaced = len(layout.treatments) == 1 and all(regime.settings for regime in regimes)
        return Among(model, arms, is_replaced) if arms else None

    @property
    def repeated(self) -> list[str]:
        layout = self.model.layout
        return [layout.treatments[k] for k in self.arms if layout.treatments[k] in layout.repeated]

    @property
    def no_interval_because(self) -> str | None:
        layout, plan = self.model.layout, self.model.fitted.design.plan
        if self.model.changes.assignment:
            return "the assignment was replaced, so `among` names no group of real people"
        visits = {self.arms[k][0] for k in self.arms}
        starts = min(_first_visit(plan, k) for k in range(len(layout.treatments)))
        is_late = layout.early and any(layout.treatments[k] not in layout.early for k in self.arms)
        if is_late or visits != {starts}:
            return (
                "`among` names a treatment that follows another, so it rests on how a subject's "
                "courses under two regimes are tied, which no data show"
            )
        return None

    def weights(self, subjects: Draw, noise: Noise) -> Tensor:
        """[members, rows]. Samples share their noise between regimes, and so must this."""
        simulator = self.model.simulator
        if self.by_propensity:
            arm = simulator.model.design.treatments[0].atoms.tolist().index(self.arms[0][1])
            return first_propensities(simulator, subjects, noise)[:, arm].reshape(MEMBERS, -1)
        course = simulator.follow_by_member(subjects, noise, natural)
        agree = [course.treatments[visit, :, k] == code for k, (visit, code) in self.arms.items()]
        return torch.stack(agree).all(0).double().view(MEMBERS, -1)


def first_propensities(simulator: ModelSimulator, subjects: Draw, noise: Noise) -> Tensor:
    """[rows, arms] of the one treatment, when it is first given."""
    model = simulator.model
    if (visit := _first_visit(model.design.plan, 0)) or model.design.covariates:
        course = simulator.follow_by_member(subjects, noise, natural, ["propensity"])
        assert course.propensities is not None
        return course.propensities[visit]
    # Only the baseline comes first, and members often have the same subjects.
    by_member = subjects.values.nan_to_num(math.inf).unflatten(0, (MEMBERS, -1))
    repeats = MEMBERS if (by_member == by_member[0]).all() else 1
    history = History(model.design, subjects.values[: noise.rows // repeats])
    return model.g.propensities(0, history.for_past(0)).repeat(repeats, 1)


def _first_visit(plan: VisitPlan, treatment: int) -> int:
    blank = {visit for visit, index, _ in plan.untreated if index == treatment}
    return min(set(range(plan.visits)) - blank)


def _first_given(model: FittedModel, treatment: int) -> int:
    """Laws are averaged in place of draws, so no draw that is asked about may choose the group."""
    plan = model.fitted.design.plan
    visit = _first_visit(plan, treatment)
    if model.fitted.measured[:visit].any() or (plan.periods and plan.first_period < visit):
        raise RefusalError(
            f"{model.layout.treatments[treatment]!r} is first given after outcomes or events have "
            "begun, so `among` would choose subjects by their outcomes. Sample "
            "`potential_outcomes`, and choose among the rows."
        )
    return visit


def by_weight(weights: Tensor, count: int) -> Tensor:
    """So many rows, each taken as often as its weight says, by systematic resampling."""
    steps = (torch.arange(count, dtype=torch.float64) + 0.5) / count * weights.sum()
    return torch.searchsorted(weights.cumsum(0)[:-1], steps, right=True)
