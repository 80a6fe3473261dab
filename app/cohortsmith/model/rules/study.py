"""The rules of a study: those that it declares, and those that its rows keep."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cohortsmith.errors import Faults, Notice, listing
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.rules.columns import Rank, facts_of, ranks, rows_of, rule_columns
from cohortsmith.model.rules.planning import GIVES_AWAY, asks_presence, only_records, planned
from cohortsmith.model.rules.stored import Facts, RuleSet
from cohortsmith.model.study.panel import Panel
from cohortsmith.rules.columns import RuleColumn
from cohortsmith.rules.declared import contradiction, declared_rule
from cohortsmith.rules.evaluation import broken
from cohortsmith.rules.finding.evidence import MOST_BROKEN
from cohortsmith.rules.finding.search import find_rules
from cohortsmith.rules.rows import Rows
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.solving import with_solvable
from cohortsmith.rules.terms import call, joined
from cohortsmith.spec.expression import Name
from cohortsmith.spec.rules import RuleOptions
from cohortsmith.tables.columns import Column

_KEEP = ("body", "study", "rules", "keep")


def real_rows(layout: CohortLayout, panel: Panel) -> Rows:
    return rows_of(layout, panel.frame, panel.subjects, panel.visits)


def study_rules(
    options: RuleOptions,
    layout: CohortLayout,
    panel: Panel,
    known: Mapping[str, Column],
    warnings: list[Notice],
    *,
    only_others: bool = False,
    added: Sequence[Rule] = (),
) -> RuleSet:
    """Raises if a declared rule is faulty, or more than a few rows break it.

    With `only_others`, the rules among its other columns' inputs are kept elsewhere. Those that
    are `added` count as found.
    """
    if not options.find and not options.keep and not only_others:
        return RuleSet()
    faults, rows = Faults("invalid_study"), real_rows(layout, panel)
    facts = facts_of(layout, rows, known)
    columns = rule_columns(layout, facts)
    declared = _declared(options, columns, faults)
    for position, rule in enumerate(declared):
        if count := int((breaking := broken(rule.test, rows)).sum()):
            detail = f"{count:,} row(s) break the rule {rule.text!r}: {panel.rows_named(breaking)}."
            if count >= MOST_BROKEN * len(rows):
                faults.add([*_KEEP, position], f"{detail} Mend them, or the rule.")
            warnings.append(Notice(code="rule_broken_in_data", detail=f"{detail} Samples keep it."))
    faults.raise_any()
    found = found_rules(layout, rows, columns, options.ignore) if options.find else []
    if only_others:
        others = {field.name for field in layout.with_role("other")}
        found = [rule for rule in found if others.intersection(rule.columns)]
    have = {(rule.kind, frozenset(rule.columns)) for rule in found if rule.kept}
    added = [rule for rule in added if (rule.kind, frozenset(rule.columns)) not in have]
    found = [*(rule for rule in found if all(rule.text != own.text for own in added)), *added]
    said = {(rule.kind, frozenset(rule.columns)) for rule in declared if rule.kind != "exclusion"}
    texts = {rule.expression for rule in declared}
    found = [
        r for r in found if (r.kind, frozenset(r.columns)) not in said and r.expression not in texts
    ]
    rules = [
        with_solvable(_where_recorded(rule, layout, rows), columns, rows) if rule.enforced else rule
        for rule in (*declared, *found)
    ]
    uses = dict(Counter(name for rule in rules for name in rule.columns))
    for rule in rules:
        # Failing its result, a rule computes the input that the fewest other rules constrain.
        order = sorted(rule.solvable, key=(uses | {rule.columns[0]: 0}).__getitem__)
        rule.solvable = {name: rule.solvable[name] for name in order}
    rule_set = _rule_set(rules, facts, layout)
    return rule_set.model_copy(update={"facts": facts}) if only_others else rule_set


def declared_rules(
    options: RuleOptions, layout: CohortLayout, facts: Mapping[str, Facts]
) -> RuleSet:
    """For a private fit, without a look at any row."""
    columns = rule_columns(layout, facts)
    rules = _declared(options, columns, Faults("invalid_study"))
    return _rule_set([with_solvable(rule, columns, None) for rule in rules], facts, layout)


def found_rules(
    layout: CohortLayout, rows: Rows, columns: Mapping[str, RuleColumn], ignored: Sequence[str] = ()
) -> list[Rule]:
    """Not those among the visit, the event and one treatment, which a study's design explains."""
    rank, left_out = ranks(layout), {*ignored, *(f.name for f in layout.with_role("constant"))}
    searched = [column for name, column in columns.items() if name not in left_out]
    follows = any(each >= Rank.OTHERS for each in rank.values()) or layout.repeated
    arms = [name for name in layout.treatments if follows]
    found = find_rules(rows, searched, layout.visit, arms, layout.others(by_visit=False))
    of_design = {name for name in rank if rank[name] in (Rank.KNOWN, Rank.EVENT)}
    rests = ([name for name in rule.columns if name not in of_design] for rule in found)
    return [
        rule
        for rule, rest in zip(found, rests, strict=True)
        if len(rest) > 1 or (rest and rest[0] not in layout.treatments)
    ]


def misplaced_covariates(layout: CohortLayout) -> dict[str, Notice]:
    """Those that follow from a treatment or an outcome. Adjusting for one would hide the effect."""
    found = {}
    for rule in layout.rules.rules:
        if rule.declared or not rule.solvable or rule.kind not in ("lookup", "bins", "formula"):
            continue
        for name, source in _follows_from(rule, layout):
            detail = (
                f"The covariate {name!r} follows from {source!r} in every row, so it is computed "
                "from it and not adjusted for. If it is a confounder, these data cannot part its "
                "effect from the treatment's."
            )
            code = "twin_of_treatment" if source in layout.treatments else "computed_from_outcome"
            found[name] = Notice(code=code, detail=detail)
    return found


def misplaced_others(layout: CohortLayout) -> dict[str, Notice]:
    """Those that a covariate is computed from, and that must also keep an order with one.

    Solved for afterwards, such a column would have no freedom left to keep the order.
    """
    found, rules, baseline = {}, layout.rules.enforced, set(layout.covariates)
    for rule in rules:
        name, result = rule.target, rule.columns[0]
        if rule.kind != "formula" or name not in layout.others(by_visit=False) or result == name:
            continue
        orders = (
            set(each.columns) - {name}
            for each in rules
            if each.kind == "order" and name in each.columns
        )
        if (
            name
            and {*rule.columns} - {name} <= baseline
            and any(rest <= baseline for rest in orders)
        ):
            detail = (
                f"The covariate {result!r} is computed from {name!r}, so that was known before "
                "treatment too, and is taken as a covariate."
            )
            found[name] = Notice(code="input_of_covariate", detail=detail)
    return found


def rule_warnings(layout: CohortLayout) -> Iterator[Notice]:
    for rule in layout.rules.rules:
        if rule.reason == GIVES_AWAY:
            yield Notice(code="outcome_determined", detail=f"{rule.text} {rule.reason}")
        elif rule.declared and not rule.kept:
            yield Notice(code="rule_not_kept", detail=f"{rule.text!r} is not kept. {rule.reason}")
    blanked = {
        rule.target
        for rule in layout.rules.enforced
        if rule.kind == "exclusion" and rule.target in layout.rules.changed
        if asks_presence(rule.test, [str(rule.target)]) and not only_records(rule, layout.outcomes)
    }
    if blanked:
        detail = (
            f"{listing(sorted(map(str, blanked)))} exists only for some values of another outcome. "
            "Its margins are among those who have it, who may differ between the arms."
        )
        yield Notice(code="outcome_not_for_all", detail=detail)


def _where_recorded(rule: Rule, layout: CohortLayout, rows: Rows) -> Rule:
    """A formula gives nothing at visits that never record its result, as a change at baseline."""
    if rule.kind != "formula" or layout.visit is None:
        return rule
    times = rows[layout.visit]
    never = np.setdiff1d(times, times[~np.isnan(rows[rule.columns[0]])]).tolist()
    test = joined("or", [call("in", Name(layout.visit), *never), rule.test])
    return rule.model_copy(update={"test": test}) if never else rule


def _follows_from(rule: Rule, layout: CohortLayout) -> Iterator[tuple[str, str]]:
    covariates = [name for name in rule.columns if layout.by_name[name].role == "covariate"]
    later = [name for name in rule.columns if name in (*layout.treatments, *layout.outcomes)]
    if len(later) != 1 or len(rule.columns) != len(covariates) + 1:
        return
    (source,) = later
    if source in layout.treatments and len(covariates) == 1:
        if covariates[0] in rule.solvable:
            yield covariates[0], source
    elif source in layout.outcomes and rule.kind != "formula":
        yield from ((name, source) for name in covariates if name == rule.columns[0])
    elif source in layout.outcomes:
        repeated = [name for name in covariates if name in layout.repeated]
        if len(repeated) == 1 and repeated[0] in rule.solvable:
            yield repeated[0], source


def _declared(
    options: RuleOptions, columns: Mapping[str, RuleColumn], faults: Faults
) -> list[Rule]:
    rules = []
    for position, text in enumerate(options.keep):
        with faults.at(*_KEEP, position):
            rules.append(declared_rule(text, columns))
    faults.raise_any()
    if guilty := contradiction(rules, columns):
        texts = listing(rule.text for rule in guilty)
        cause = (
            f"The rules {texts} contradict each other"
            if guilty[1:]
            else f"The rule {texts} cannot hold"
        )
        faults.add(_KEEP, f"{cause}, within the columns' ranges. Mend or remove one.")
    faults.raise_any()
    return rules


def _rule_set(rules: list[Rule], facts: Mapping[str, Facts], layout: CohortLayout) -> RuleSet:
    named = {name for rule in rules for name in rule.columns}
    kept = {name: each for name, each in facts.items() if name in named}
    return planned(RuleSet(rules=rules, facts=kept), layout)
