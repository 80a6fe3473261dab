"""What becomes of rules in a derived version."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from cohortsmith.errors import Faults, Notice
from cohortsmith.model.field import Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.rules.columns import Coding
from cohortsmith.model.rules.planning import planned
from cohortsmith.model.rules.stored import RuleSet
from cohortsmith.rules.evaluation import broken
from cohortsmith.rules.finding.evidence import MOST_BROKEN
from cohortsmith.rules.terms import names_in
from cohortsmith.rules.totals import as_total
from cohortsmith.spec.derive import Changes
from cohortsmith.spec.rules import RuleSummary


def under_margins(layout: CohortLayout, changes: Changes, faults: Faults) -> CohortLayout:
    """A chosen margin flows into the columns computed from it. A found rule gives way to it."""
    chosen = [name for name in layout.outcomes if name in changes.margin]
    if not layout.rules.enforced or chosen == layout.rules.chosen:
        return layout
    rules = planned(layout.rules.model_copy(update={"chosen": chosen}), layout)
    for old, new in zip(layout.rules.rules, rules.rules, strict=True):
        if old.declared and old.enforced and not new.enforced:
            name = next(name for name in chosen if name in new.columns)
            message = (
                f"A margin for {name!r} cannot hold together with the declared rule {old.text!r}. "
                "Choose the margin of a column that it is computed from, or fit without the rule."
            )
            faults.add(["body", "margin", name], message)
    loose = {name for name in chosen if layout.by_name[name].type != "binary"}
    return layout.changed(rules=without_rounding(rules, layout, loose, chosen))


def without_rounding(
    rules: RuleSet, layout: CohortLayout, loose: set[str], chosen: Collection[str]
) -> RuleSet:
    """For the `loose` columns, and all that formulas give from them."""
    formulas = [rule for rule in rules.enforced if rule.kind == "formula" and rule.target]
    others = {field.name for field in layout.with_role("other") if field.levels is None}
    totals = [total for rule in rules.enforced if (total := as_total(rule, others))]
    loose = loose | {name for total in totals if total.name in loose for name in total.parts}
    while more := {str(r.target) for r in formulas if loose & set(r.columns)} - loose:
        loose |= more
    numbers = [
        field.name for field in layout.fields if field.name in loose and field.type != "date"
    ]
    unrounded = [name for name in numbers if name not in chosen]
    facts = {
        name: facts.model_copy(update={"decimals": None}) if name in numbers else facts
        for name, facts in rules.facts.items()
    }
    return rules.model_copy(update={"unrounded": unrounded, "facts": facts})


def in_population(layout: CohortLayout, values: Mapping[str, Numbers]) -> CohortLayout:
    """A found rule gives way where the new subjects, whose codes these are, do not keep it."""
    numbers = {name: Coding(layout.by_name[name]).numbers(each) for name, each in values.items()}
    rules = [
        rule.given_up("The new population does not keep it.")
        if rule.enforced
        and not rule.declared
        and set(names_in(rule.test)) <= set(numbers)
        and np.mean(broken(rule.test, numbers)) > MOST_BROKEN
        else rule
        for rule in layout.rules.rules
    ]
    return layout.changed(rules=layout.rules.model_copy(update={"rules": rules}))


def gave_way(before: Sequence[RuleSummary], after: Sequence[RuleSummary]) -> list[Notice]:
    kept = {(rule.table, rule.text) for rule in before if rule.kept}
    return [
        Notice(
            code="rule_gave_way", detail=f"This rule is no longer kept: {rule.text} {rule.reason}"
        )
        for rule in after
        if not rule.kept and (rule.table, rule.text) in kept
    ]
