"""The margins that a user chooses, checked against a model and put in the method's terms."""

from dataclasses import dataclass

from cohortsmith.errors import Faults, InvalidError, RefusalError, listing, suggestion
from cohortsmith.frengression.calibration.fitted_margin import FittedMargins, HeldTreatment
from cohortsmith.frengression.calibration.targets import Kept, Relative, Target
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.outcome.distributions import Distribution
from cohortsmith.frengression.simulation.course import Course
from cohortsmith.frengression.survival.hazards import CumulativeHazard, Events
from cohortsmith.model.deriving.families import COUNTS
from cohortsmith.model.deriving.full_margins import full_margin
from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import CohortLayout
from cohortsmith.spec.derive import Changes, FullMargin, RelativeMargin
from cohortsmith.tables.levels import find_level


def margin_targets(
    layout: CohortLayout, fitted: Frengression, changes: Changes
) -> dict[int, Target]:
    """By position among the outcomes, then the causes. Raises with every fault in the margins."""
    faults, targets = Faults("invalid_margin"), dict[int, Target]()
    for name, margin in changes.margin.items():
        with faults.at("body", "margin", name):
            if name not in layout.responses:
                raise RefusalError(
                    f"{name!r} is not an outcome. {suggestion(name, layout.responses)}"
                )
            index, field = layout.responses.index(name), layout.by_name[name]
            if isinstance(margin, FullMargin):
                targets[index] = full_margin(margin, field, layout, fitted.events, faults)
            else:
                targets[index] = _Named(name, _relative(margin, field, layout, fitted))
    faults.raise_any()
    plan = fitted.design.plan
    # Where outcomes feed each other, a change to one would move the others' margins.
    entangled = bool(targets) and (plan.visits > 1 or plan.periods > 0)
    if entangled or changes.dependence or changes.replaces_covariates or fitted.is_pre_additive:
        causes = len(fitted.events.causes) if fitted.events else 0
        return {index: targets.get(index, Kept()) for index in range(plan.outcomes + causes)}
    return targets


def with_margins(layout: CohortLayout, changes: Changes, events: Events | None) -> CohortLayout:
    """A chosen margin overrides levels, bounds and rounding that would distort it."""
    fields, plain = [], dict.fromkeys(("levels", "codes", "order", "span"))
    measured = {each.column for each in layout.pre_treatment.measurements}
    for field in layout.fields:
        margin = changes.margin.get(field.name)
        update: dict[str, object] = {}
        if field.role == "time" and events and events.censoring_ticks > 1:
            update = {"dtype": "float64", "type": "continuous"}
        elif field.name in layout.rules.unrounded:
            update = plain | {"dtype": "float64", "type": "continuous"}
        elif margin is None or field.role != "outcome":
            pass
        elif isinstance(margin, RelativeMargin):
            if field.type != "binary" and margin.measure != "odds_ratio":
                update = plain | {"dtype": "float64", "type": "continuous"}
        elif field.name in measured and field.type != "binary":
            # Its pre-treatment values stay as they are, so the column must still hold them.
            whole = "int" in field.dtype and margin.family in (*COUNTS, "bernoulli")
            update = plain | {"dtype": "float64", "type": "continuous"}
            update |= {"dtype": "int64", "type": "integer"} if whole else {}
        elif margin.family in COUNTS:
            update = plain | {"dtype": "int64", "type": "integer"}
        elif margin.family != "bernoulli":
            update = plain | {"dtype": "float64", "type": "continuous"}
        elif field.type != "binary":
            update = plain | {"dtype": "int64", "type": "binary"}
            update |= {"levels": [0, 1], "codes": [0.0, 1.0]}
        if "levels" in update:
            update["attributes"] = field.attributes.without_value_labels()
        fields.append(field.model_copy(update=update))
    return CohortLayout(**(dict(layout) | {"fields": fields}))


def chosen_treatment(layout: CohortLayout, name: str | None) -> CohortField:
    if name is None and len(layout.treatments) > 1:
        raise RefusalError(f"Say which of {listing(layout.treatments)} is meant, as `treatment`.")
    if name is not None and name not in layout.treatments:
        raise RefusalError(f"{name!r} is not a treatment. {suggestion(name, layout.treatments)}")
    return layout.by_name[name or layout.treatments[0]]


def by_arm(values: dict[str, float], treatment: CohortField) -> dict[int, float]:
    arms = {
        find_level(level, treatment.levels or [], treatment.name): v for level, v in values.items()
    }
    if len(arms) < len(values):
        raise RefusalError(f"An arm of {treatment.name!r} is named twice. Name each once.")
    return arms


def _relative(
    margin: RelativeMargin, field: CohortField, layout: CohortLayout, fitted: Frengression
) -> Relative:
    allowed = {
        "binary": ["difference", "ratio", "odds_ratio"],
        "ordinal": ["odds_ratio"],
    }.get(field.type, ["difference", "ratio"])
    if field.role == "status":
        allowed = ["hazard_ratio"]
    if margin.measure not in allowed:
        raise RefusalError(
            f"The effect on {field.name!r} can be set as {listing(allowed)}, not as "
            f"{margin.measure!r}."
        )
    treatment = chosen_treatment(layout, margin.treatment)
    none = float(margin.measure != "difference")
    if treatment.levels is None:
        if isinstance(margin.value, dict):
            raise RefusalError(
                f"{treatment.name!r} is a dose, so `value` is one number: the effect of a unit."
            )
        reference, values = treatment.untreated_code, [margin.value]
    else:
        others = range(1, len(treatment.levels))
        arms = (
            by_arm(margin.value, treatment)
            if isinstance(margin.value, dict)
            else dict.fromkeys(others, margin.value)
        )
        if arms.setdefault(0, none) != none:
            raise RefusalError(
                f"{treatment.levels[0]!r} is the reference arm, so its value is {none:g}. Leave "
                "it out."
            )
        if absent := [treatment.levels[k] for k in others if k not in arms]:
            raise RefusalError(
                f"`value` lacks {listing(absent)}. Give one for each arm but the reference."
            )
        reference, values = 0.0, [arms[k] for k in sorted(arms)]
    if none and min(values) <= 0:
        raise RefusalError(f"A {margin.measure} must be above 0, not {min(values):g}.")
    index = layout.responses.index(field.name)
    visits = range(len(layout.schedule)) if field.role == "outcome" else ()
    unchanged = tuple(v for v in visits if not isinstance(fitted.outcome(v, index), Outcome))
    position = layout.treatments.index(treatment.name)
    return Relative(
        margin.measure, position, reference, tuple(values), field.type == "binary", unchanged
    )


@dataclass(frozen=True)
class _Named:
    """Says which outcome an impossible effect concerns."""

    name: str
    target: Relative

    @property
    def held_treatments(self) -> tuple[HeldTreatment, ...]:
        return self.target.held_treatments

    def law(
        self, course: Course, fitted_margins: FittedMargins, visit: int, index: int
    ) -> Distribution:
        try:
            return self.target.law(course, fitted_margins, visit, index)
        except RefusalError as refusal:
            message = f"The {self.target.measure} for {self.name!r} {refusal}"
            raise InvalidError.at(
                "impossible_margin", ["body", "margin", self.name, "value"], message
            ) from None

    def hazard(
        self, course: Course, fitted_margins: FittedMargins, period: int, cause: int
    ) -> CumulativeHazard:
        return self.target.hazard(course, fitted_margins, period, cause)
