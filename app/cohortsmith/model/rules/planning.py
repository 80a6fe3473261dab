"""Decides where each rule is kept, and which column it computes.

A rule is kept when the last of its columns is made, so the causal role wins: an other column never
feeds a covariate, nor an outcome its own past.
"""

from collections.abc import Collection, Mapping, Sequence

from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.rules.columns import Rank, ranks
from cohortsmith.model.rules.stored import RuleSet
from cohortsmith.rules.plan import is_whole
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.solving import solutions
from cohortsmith.rules.terms import BLANK, call, constant, names_in, parts_of, split_key
from cohortsmith.rules.totals import as_total
from cohortsmith.spec.expression import Call, Name, Node, nodes

_TREATMENTS = (Rank.EARLY, Rank.LATE)
SET_BY_INTERVENTION = "It holds without `do`, but an intervention may set treatments against it."
GIVES_AWAY = (
    "It would let covariates decide an outcome, so one of them is probably measured after "
    "treatment. Move that one to `others`."
)


def step_of(rule: Rule, rank: Mapping[str, Rank]) -> Rank:
    """Treatments are never drawn to fit other columns, since an intervention sets them."""
    held = [rank[name] for name in rule.columns]
    rest = [each for each in held if each not in (*_TREATMENTS, Rank.KNOWN)]
    return max(rest) if rest else max(held)


def asks_presence(test: Node, names: Collection[str]) -> bool:
    calls = (each for each in nodes(test) if isinstance(each, Call) and each.operation == "missing")
    return any(each.arguments[0] in list(map(Name, names)) for each in calls)


def only_records(rule: Rule, outcomes: Collection[str]) -> bool:
    """Whether it concerns only which outcomes are recorded, and leaves their values alone.

    An outcome that another's value makes blank does not exist, recorded or not.
    """
    if rule.kind != "exclusion" or not asks_presence(rule.test, outcomes):
        return False
    others = [name for name in rule.columns if name in outcomes and name != rule.target]
    return not (rule.target and others) or asks_presence(rule.test, others)


def planned(rules: RuleSet, layout: CohortLayout) -> RuleSet:
    planner = _Planner(layout, ranks(layout), rules.chosen)
    # What gives a column outright comes before what only narrows it.
    order = sorted(rules.rules, key=lambda rule: rule.kind in ("exclusion", "calendar"))
    done = {id(rule): planner.plan(rule) if rule.enforced else rule for rule in order}
    every = [done[id(rule)] for rule in rules.rules]
    changed = {name for rule in every if rule.enforced for name in planner.changes(rule)}
    ordered = [name for name in layout.outcomes if name in changed]
    return rules.model_copy(update={"rules": every, "changed": ordered})


class _Planner:
    def __init__(self, layout: CohortLayout, rank: dict[str, Rank], chosen: Sequence[str]) -> None:
        self._layout, self._rank, self._chosen = layout, rank, chosen
        self._order = [*chosen, *(name for name in rank if name not in chosen)]
        self._inputs: dict[str, set[str]] = {}
        self._whole: set[str] = set()
        self._parts: set[str] = set()

    def plan(self, rule: Rule) -> Rule:
        step = step_of(rule, self._rank)
        own = [name for name in self._order if name in rule.columns and self._rank[name] == step]
        if reason := self._obstacle(rule, step, own):
            return rule.given_up(reason)
        # No chosen margin moves what was measured before treatment.
        chosen = () if self._is_before_treatment(rule) else self._chosen
        target = self._target(rule, own, step, chosen)
        if chosen and step == Rank.OUTCOMES and (margin := self._in_the_way(rule, own, target)):
            return rule.given_up(f"It gives way to the margin chosen for {margin!r}.")
        rule = rule.model_copy(update={"target": target})
        if target:
            self._inputs.setdefault(target, set()).update(set(names_in(rule.test)) - {target})
            self._whole |= {target} if is_whole(rule) else set()
        if step in _TREATMENTS:
            rule.kept, rule.reason = False, SET_BY_INTERVENTION
        return rule

    def changes(self, rule: Rule) -> set[str]:
        """The outcomes whose values it may change."""
        outcomes = self._layout.outcomes
        if step_of(rule, self._rank) != Rank.OUTCOMES or only_records(rule, outcomes):
            return set()
        if self._is_before_treatment(rule):
            return set()
        named = {rule.target} if rule.target else self._needed_for(rule.columns)
        return named & set(outcomes) - set(self._chosen)

    def _is_before_treatment(self, rule: Rule) -> bool:
        layout = self._layout
        times = layout.schedule[: layout.pre_treatment.visits]
        labels = [layout.by_name[str(layout.visit)].label(time) for time in times]
        elsewhere = {call("!=", Name(str(layout.visit)), constant(label)) for label in labels}
        return not elsewhere.isdisjoint(parts_of("or", rule.test))

    def _obstacle(self, rule: Rule, step: Rank, own: list[str]) -> str | None:
        layout = self._layout
        treatments = [name for name in rule.columns if name in layout.treatments]
        if step == Rank.KNOWN:
            return "It names no column that is drawn."
        if step == Rank.EVENT:
            return "An event's time and status follow their hazards, which no rule can change."
        if step in _TREATMENTS:
            across = own != [name for name in self._order if name in rule.columns]
            lagged = any(split_key(name)[1] for name in names_in(rule.test))
            return "Treatments are drawn as they were fitted, or set." if across or lagged else None
        late = [name for name in treatments if name not in layout.early]
        before = late and (layout.visit is None or set(late) & set(layout.repeated))
        if (step == Rank.BASELINE and treatments) or (step == Rank.COVARIATES and before):
            return (
                "Covariates come before the treatment, which an intervention may set to anything. "
                "If one follows from the treatment, move it to `others`."
            )
        if step != Rank.OUTCOMES or rule.declared or only_records(rule, layout.outcomes):
            return None
        if self._is_before_treatment(rule):
            return None
        if treatments:
            return "It would fix an outcome by arm, and the rows cannot tell never from seldom."
        alone = len(own) == 1 and not any(split_key(name)[1] for name in names_in(rule.test))
        decided = rule.kind in ("lookup", "bins", "formula") and own[0] in rule.solvable
        return GIVES_AWAY if alone and decided else None

    def _target(self, rule: Rule, own: list[str], step: Rank, chosen: Sequence[str]) -> str | None:
        total = as_total(rule, own) if step >= Rank.OTHERS else None
        if total and self._whole.isdisjoint(total.parts):
            self._parts |= set(total.parts)  # all are drawn, and then made to add up
            return None
        choices = [name for name in rule.solvable if name in own]
        if rule.kind == "exclusion":
            choices = [name for name in choices if name == max(own, key=self._ready_after)]
        if rule.kind == "exclusion" and step == Rank.OUTCOMES and asks_presence(rule.test, own):
            choices = [
                name
                for name in reversed(own)
                if {each.value for each in solutions(rule.test, name)} == {BLANK}
            ]
        for name in choices:
            is_part = name in self._parts and rule.kind != "exclusion"
            is_taken = name in self._whole or name in chosen or is_part
            if not is_taken and name not in self._needed_for(set(names_in(rule.test)) - {name}):
                return name
        return None

    def _needed_for(self, names: Collection[str]) -> set[str]:
        """These columns, and all that computing them takes."""
        seen = set(names)
        while more := {each for name in seen for each in self._inputs.get(name, ())} - seen:
            seen |= more
        return seen

    def _ready_after(self, name: str) -> tuple[int, int]:
        drawn = (self._needed_for([name]) - self._whole) & set(self._order)
        return max(map(self._order.index, drawn), default=-1), self._order.index(name)

    def _in_the_way(self, rule: Rule, own: list[str], target: str | None) -> str | None:
        """The outcome whose chosen margin the rule would have to change."""
        chosen = [name for name in own if name in self._chosen]
        if not chosen or target or only_records(rule, self._layout.outcomes):
            return None
        return chosen[0] if len(chosen) == len(own) or rule.target in chosen else None
