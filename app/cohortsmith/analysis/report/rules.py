"""How many synthetic rows break a rule of the real rows, whether the model keeps it or not."""

import numpy as np

from cohortsmith.analysis.report.schema import BrokenRule, Score
from cohortsmith.model.field import CohortField
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.rules.checking import sampled_rows
from cohortsmith.model.rules.columns import rule_columns
from cohortsmith.model.rules.study import found_rules, real_rows
from cohortsmith.model.study.preparation import PreparedStudy
from cohortsmith.rules.evaluation import broken
from cohortsmith.spec.queries import SampleRequest

_SUBJECTS = 4000
_MATTERS = 0.01  # beyond the real rows' own share


def check_rules(model: FittedModel, study: PreparedStudy) -> tuple[Score, list[BrokenRule]]:
    """The rules are sought anew: a fit may have ignored them, or been private."""
    layout, real = study.layout, real_rows(study.layout, study.panel)
    found = found_rules(layout, real, rule_columns(layout, layout.rules.facts))
    # A chosen margin or a declared domain may turn labels into numbers, which no rule can judge.
    unlike = {
        name: field
        for name, field in model.layout.by_name.items()
        if name in layout.by_name and _storage(field) != _storage(layout.by_name[name])
    }
    every = (*found, *model.columns.rules.rules)
    rules = {rule.text: rule for rule in every if unlike.keys().isdisjoint(rule.columns)}
    read_as = layout.changed(fields=[unlike.get(field.name, field) for field in layout.fields])
    made = sampled_rows(model, SampleRequest(n=_SUBJECTS), read_as)
    real_breaks, breaks, worst = np.zeros(len(real), np.bool_), np.zeros(len(made), np.bool_), []
    for text, rule in rules.items():
        own, theirs = broken(rule.test, made), broken(rule.test, real)
        breaks, real_breaks = breaks | own, real_breaks | theirs
        if own.any():
            worst.append(BrokenRule(text=text, synthetic=own.mean(), real=theirs.mean()))
    worst.sort(key=lambda each: -each.synthetic)
    reading = f"No synthetic row breaks any of the {len(rules):,} rule(s) between columns."
    if not rules:
        reading = "No rule between columns was found in the real rows."
    elif worst:
        reading = (
            f"{len(worst):,} of {len(rules):,} rule(s) are broken. The worst, in "
            f"{worst[0].synthetic:.1%} of rows: {worst[0].text}"
        )
    score = Score(
        name="broken_rules",
        topic="likeness",
        title="Share of rows that break a rule",
        synthetic=breaks.mean(),
        real=real_breaks.mean(),
        real_basis="The real rows, in which a few typing errors do not undo a rule.",
        real_seen_in_training=True,
        verdict="flagged" if breaks.mean() > real_breaks.mean() + _MATTERS else "good",
        reading=reading,
    )
    return score, worst


def _storage(field: CohortField) -> str:
    if field.dtype in ("string", "category"):
        return "text"
    return field.dtype if field.dtype.startswith(("date", "timestamp")) else "number"
