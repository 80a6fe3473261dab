"""An intervention, checked against a model's treatments."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cohortsmith.errors import Faults, InvalidError, Location, RefusalError, suggestion
from cohortsmith.model.eligibility import CovariateExpression
from cohortsmith.model.layout import Field, Layout, Numbers
from cohortsmith.spec.queries import Intervention, Rule, Setting
from cohortsmith.tables.evaluation import compile_expression


@dataclass(frozen=True)
class Regime:
    """`settings` is keyed by position among the treatments; `echo` has the user's own labels."""

    layout: Layout
    settings: dict[int, float | CovariateExpression]
    echo: Intervention
    loc: Location

    @staticmethod
    def check(
        layout: Layout, intervention: Intervention, faults: Faults, *loc: str | int
    ) -> "Regime":
        regime = Regime(layout, {}, {}, loc)
        for name, setting in intervention.items():
            with faults.at(*loc, name):
                if name not in layout.treatments:
                    raise RefusalError(
                        f"{name!r} is not a treatment. {suggestion(name, layout.treatments)}"
                    )
                field = layout.by_name[name]
                checked = regime.settings[layout.treatments.index(name)] = _check(
                    setting, field, layout
                )
                regime.echo[name] = field.label(checked) if isinstance(checked, float) else setting
        return regime

    @property
    def is_fixed(self) -> bool:
        """Whether every subject gets the same value of every treatment."""
        return sum(isinstance(s, float) for s in self.settings.values()) == len(
            self.layout.treatments
        )

    def forced(self, covariates: Tensor) -> dict[int, Tensor]:
        values = {}
        for index, setting in self.settings.items():
            field = self.layout.by_name[self.layout.treatments[index]]
            if isinstance(setting, float):
                values[index] = torch.full((len(covariates),), setting, dtype=torch.float64)
                continue
            try:
                values[index] = torch.tensor(_follow(setting, field, covariates))
            except RefusalError as refusal:
                raise InvalidError.at(
                    "invalid_rule", [*self.loc, field.name], str(refusal)
                ) from None
        return values

    def is_outside(self, treatments: Tensor) -> bool:
        """Whether it sets a dose beyond the data's range, or arms that never occur together."""
        fields = self.layout.of(self.layout.treatments)
        if any(fields[k].is_outside(treatments[:, k].numpy()) for k in self.settings):
            return True
        discrete = [k for k, field in enumerate(fields) if field.levels]
        chosen = [position for position, k in enumerate(discrete) if k in self.settings]
        if self.layout.arms is None or len(chosen) < 2:
            return False
        seen = {tuple(arm[position] for position in chosen) for arm in self.layout.arms}
        return not seen.issuperset(map(tuple, treatments[:, discrete][:, chosen].tolist()))

    def output_field(self, field: Field) -> Field:
        """A dose column widens where its own storage could not hold what was asked for."""
        setting = self.settings.get(self.layout.treatments.index(field.name))
        fits = (
            setting is None or field.levels or (isinstance(setting, float) and field.holds(setting))
        )
        return field if fits else field.model_copy(update={"dtype": "float64"})


def _check(setting: Setting, field: Field, layout: Layout) -> float | CovariateExpression:
    if isinstance(setting, list):
        if len(setting) != 1:
            raise RefusalError(f"This study has one time point, so {field.name!r} takes one value.")
        setting = setting[0]
    if not isinstance(setting, Rule):
        return field.encode_value(setting)
    operands = {z.name: z.operand for z in layout.with_role("modifier", "covariate", "constant")}
    rule = CovariateExpression(layout, compile_expression(setting.rule, operands, "a covariate"))
    if rule.compiled.sort == "truth" and len(field.levels or []) > 2:
        raise RefusalError(
            f"A condition chooses between two arms, but {field.name!r} has more. Make the rule "
            "give the arm."
        )
    if rule.compiled.sort in ("text", "date") and field.levels is None:
        raise RefusalError(f"The rule for the dose {field.name!r} must give a number.")
    return rule


def _follow(rule: CovariateExpression, field: Field, covariates: Tensor) -> Numbers:
    result = rule.evaluate(covariates)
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
