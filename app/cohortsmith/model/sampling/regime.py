"""An intervention, checked against a model's treatments."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cohortsmith.errors import Faults, InvalidError, Location, RefusalError, suggestion
from cohortsmith.frengression.simulation.course import Course
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.formulas import Formula, named
from cohortsmith.model.layout import CohortLayout
from cohortsmith.spec.queries import Intervention, Rule, Setting


@dataclass(frozen=True)
class Regime:
    """`settings` holds a value for each visit, or a rule, by position among the treatments.

    `echo` has the user's own labels.
    """

    layout: CohortLayout
    settings: dict[int, list[float] | Formula]
    echo: Intervention
    loc: Location

    @staticmethod
    def check(
        layout: CohortLayout, intervention: Intervention, faults: Faults, *loc: str | int
    ) -> "Regime":
        regime = Regime(layout, {}, {}, loc)
        for name, setting in intervention.items():
            with faults.at(*loc, name):
                if name not in layout.treatments:
                    raise RefusalError(
                        f"{name!r} is not a treatment. {suggestion(name, layout.treatments)}"
                    )
                field, index = layout.by_name[name], layout.treatments.index(name)
                if isinstance(setting, Rule):
                    regime.settings[index] = _check_rule(setting, field, layout)
                    regime.echo[name] = setting
                    continue
                codes = regime.settings[index] = _check_values(setting, field, layout)
                labels = [field.label(code) for code in codes]
                listed = isinstance(setting, list) and len(codes) > 1
                regime.echo[name] = labels if listed else labels[0]
        return regime

    @property
    def is_fixed(self) -> bool:
        """Whether every subject gets the same values of every treatment."""
        fixed = sum(isinstance(setting, list) for setting in self.settings.values())
        return fixed == len(self.layout.treatments)

    def policy(self, course: Course, visit: int, due: list[int]) -> dict[int, Tensor]:
        values = {}
        for index in self.settings.keys() & due:
            field = self.layout.by_name[self.layout.treatments[index]]
            setting = self.settings[index]
            if isinstance(setting, list):
                values[index] = torch.full_like(course.end, setting[visit])
                continue
            try:
                # An arm is chosen in the light of all that was measured before treatment.
                once = field.name not in self.layout.repeated
                when = self.layout.pre_treatment.visits if once else visit
                values[index] = torch.tensor(_follow(setting, field, course, when))
            except RefusalError as refusal:
                raise InvalidError.at(
                    "invalid_rule", [*self.loc, field.name], str(refusal)
                ) from None
        return values

    def is_outside(self, treatments: Tensor) -> bool:
        """Whether it sets a dose beyond the data's range, or arms never given then or together."""
        for crossover in self.layout.crossovers:
            if crossover.treatment in self.settings and not crossover.covers(treatments.numpy()):
                return True
        for visit, index, code in self.layout.never_given:
            if index in self.settings and (treatments[visit, :, index] == code).any():
                return True
        fields, treatments = self.layout.of(self.layout.treatments), treatments.flatten(0, 1)
        if any(fields[k].is_outside(treatments[:, k].numpy()) for k in self.settings):
            return True
        discrete = [k for k, field in enumerate(fields) if field.levels]
        chosen = [position for position, k in enumerate(discrete) if k in self.settings]
        if self.layout.arms is None or len(chosen) < 2:
            return False
        seen = {tuple(arm[position] for position in chosen) for arm in self.layout.arms}
        given = treatments[:: 1 + len(treatments) // 8192, discrete][:, chosen]
        return not seen.issuperset(map(tuple, given.tolist()))

    def output_field(self, field: CohortField) -> CohortField:
        """A dose column widens where its own storage could not hold what was asked for."""
        setting = self.settings.get(self.layout.treatments.index(field.name))
        fits = (
            setting is None
            or field.levels
            or (isinstance(setting, list) and all(map(field.holds, setting)))
        )
        return field if fits else field.model_copy(update={"dtype": "float64"})


def _check_values(setting: Setting, field: CohortField, layout: CohortLayout) -> list[float]:
    assert not isinstance(setting, Rule)
    visits = len(layout.schedule)
    if not isinstance(setting, list):
        return [field.encode_value(setting)] * visits
    index = layout.treatments.index(field.name)
    given = [visit for visit in range(visits) if (visit, index) not in layout.untreated]
    if len(setting) == len(given):
        # The other visits' values are never used.
        setting = [setting[given.index(v) if v in given else 0] for v in range(visits)]
    if len(setting) != visits:
        raise RefusalError(
            f"This study has one time point, so {field.name!r} takes one value."
            if visits == 1
            else f"This study has {visits} visits, so {field.name!r} takes one value or {visits}."
        )
    codes = [field.encode_value(value) for value in setting]
    if field.name not in layout.repeated and len(set(codes)) > 1:
        raise RefusalError(
            f"{field.name!r} is assigned once, and nobody in the data changes it. Give one value."
        )
    return codes


def _check_rule(setting: Rule, field: CohortField, layout: CohortLayout) -> Formula:
    known = layout.with_role("modifier", "covariate", "constant")
    if field.name in layout.early:
        known = [z for z in known if z.name not in layout.visit_covariates]
    else:
        known += layout.of(layout.early)
    past = layout.with_role("covariate", "treatment", "outcome")
    what = (
        "a covariate"
        if layout.visit is None and not layout.early
        else f"known before {field.name!r} is given"
    )
    rule = Formula.check(setting.rule, layout, named(known), past, what)
    if rule.compiled.sort == "truth" and len(field.levels or []) > 2:
        raise RefusalError(
            f"A condition chooses between two arms, but {field.name!r} has more. Make the rule "
            "give the arm."
        )
    if rule.compiled.sort in ("text", "date") and field.levels is None:
        raise RefusalError(f"The rule for the dose {field.name!r} must give a number.")
    return rule


def _follow(rule: Formula, field: CohortField, course: Course, visit: int) -> Numbers:
    result = rule.evaluate(course, visit)
    if rule.compiled.sort == "truth":
        result = result.fill_null(False)
        if field.levels and set(field.levels) != {0, 1}:
            return result.to_numpy().astype(np.float64)  # true is the arm that is not the reference
    if result.has_nulls():
        raise RefusalError(
            f"The rule for {field.name!r} has no value for some subjects. Exclude them with "
            "`given`."
        )
    if field.levels is None:
        doses = result.to_numpy().astype(np.float64)
        field.check_reach(doses)
        return doses
    codes = {value: field.encode_value(value) for value in result.unique().sort()}
    return np.array([codes[value] for value in result])
