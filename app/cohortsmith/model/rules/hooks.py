"""Keeps a model's rules while the method draws."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from cohortsmith.frengression.data.plan import Step
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.past.keeping import Redraw, SoFar
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.field import Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.rules.columns import Coding, Rank, ranks, rule_columns
from cohortsmith.model.rules.planning import only_records, step_of
from cohortsmith.model.rules.stored import Facts
from cohortsmith.rules.columns import Positions
from cohortsmith.rules.keeping import Keeper
from cohortsmith.rules.plan import Plan
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import (
    BLANK,
    FIRST,
    FRACTION,
    call,
    joined,
    key,
    split_key,
    substituted,
)
from cohortsmith.spec.expression import Constant, Name, Node

Known = Callable[[str], Numbers]
_RANKS: dict[Step, Rank] = {"covariates": Rank.COVARIATES, "outcomes": Rank.OUTCOMES}
_STEPS = {rank: step for step, rank in _RANKS.items()}


def known_at(value_at: Callable[[str, int], Numbers], visit: int) -> Known:
    """From each column's numbers at any visit, to the names that rules use at this one."""

    def known(name: str) -> Numbers:
        column, when = split_key(name)
        if not when or when == FIRST:
            return value_at(column, 0 if when else visit)
        last = value_at(column, visit - int(when))
        for earlier in reversed(range(visit - int(when))):
            if not (blank := np.isnan(last)).any():
                break
            last = np.where(blank, value_at(column, earlier), last)
        return last

    return known


class ChainKeeper:
    """A `Keeper` in the method's codes, whose variables are the plan's drawn columns."""

    def __init__(
        self, plan: Plan, codings: Mapping[str, Coding], known: Known, noise: Noise
    ) -> None:
        self._plan, self._codings, self._known, self._noise = plan, codings, known, noise
        # Not a method: that cycle would keep a block's arrays until the garbage collector ran.
        self._keeper = Keeper(plan, partial(_fetch, known, noise), noise.rows)
        self._carried: dict[str, Numbers] = {}

    def codes(self, name: str) -> Numbers:
        return self._codings[name].codes(self._keeper.values[name])

    def computed(self, drawn: Mapping[str, Numbers]) -> dict[str, Numbers]:
        """The columns that are only computed, from the final values of those that are `drawn`."""
        if (redrawn := self.failed()).numel():
            other = self.again(redrawn, replace(self._noise, rows=len(redrawn)))
            for index, name in enumerate(self._plan.drawn):
                other.settle(index, torch.tensor(drawn[name])[redrawn], None)
        found = {name: self.codes(name) for name in self._plan.whole.difference(drawn)}
        for name, codes in found.items() if redrawn.numel() else ():
            found[name] = codes = codes.copy()
            codes[redrawn.numpy()] = other.codes(name)
        return found

    def start(self) -> dict[int, Tensor]:
        return self._settled([column.name for column, _ in self._plan.start.computed])

    def settle(self, index: int, drawn: Tensor, redraw: Redraw | None) -> dict[int, Tensor]:
        if (name := self._plan.drawn[index]) not in self._plan.involved:
            return {}
        codes = drawn.numpy()
        if np.isneginf(codes).any():
            self._carried[name] = codes

        def again(rows: Positions, count: int) -> Numbers:
            assert redraw is not None
            return self._numbers(name, redraw(torch.from_numpy(rows), count).numpy(), rows)

        numbers = self._numbers(name, codes, slice(None))
        return self._settled(self._keeper.settle(index, numbers, again if redraw else None))

    def _numbers(self, name: str, codes: Numbers, rows: Positions | slice) -> Numbers:
        numbers = self._codings[name].numbers(codes)
        if (carried := np.isneginf(codes)).any():
            return np.where(carried, self._keeper.values[key(name, 1)][rows], numbers)
        return numbers

    def _settled(self, names: list[str]) -> dict[int, Tensor]:
        found = {}
        for name in filter(self._plan.positions.__contains__, names):
            codes = self.codes(name)
            if name in self._carried:
                same = self._keeper.values[name] == self._keeper.values[key(name, 1)]
                codes = np.where(same & np.isneginf(self._carried[name]), -np.inf, codes)
            found[self._plan.positions[name]] = torch.tensor(codes)
        return found

    def reorder(self, rows: Tensor) -> None:
        self._known = partial(_among, self._known, rows.numpy())
        self._keeper.reorder(rows.numpy(), partial(_fetch, self._known, self._noise))

    def failed(self) -> Tensor:
        return torch.from_numpy(np.flatnonzero(self._keeper.failed))

    def again(self, rows: Tensor, noise: Noise) -> "ChainKeeper":
        known = partial(_among, self._known, rows.numpy())
        return ChainKeeper(self._plan, self._codings, known, noise)


def _fetch(known: Known, noise: Noise, name: str) -> Numbers:
    if name == FRACTION:
        return (0.01 + 0.98 * noise.uniform("fraction", 1)[0].double()).numpy()
    return known(name)


def _among(known: Known, rows: Positions, name: str) -> Numbers:
    return known(name)[rows]


class ModelRules:
    """The method's `Rules`, for one layout. Plans are made when they are first needed."""

    def __init__(self, layout: CohortLayout) -> None:
        self.layout, self._plans = layout, dict[object, Plan]()
        self.codings = {name: Coding(field) for name, field in layout.by_name.items()}
        self.columns = rule_columns(layout, layout.rules.facts)
        self._rank = ranks(layout)
        self.outcomes = frozenset(map(layout.outcomes.index, layout.rules.changed))
        self._measured = {
            (m.column, m.visit): m.field.name for m in layout.pre_treatment.measurements
        }
        for (column, _), name in self._measured.items():
            facts = layout.rules.facts.get(column, Facts())
            self.columns[name] = self.codings[name].column(name, facts, Rank.BASELINE, varies=False)

    def of_step(self, *steps: Rank) -> list[Rule]:
        return [rule for rule in self.layout.rules.enforced if step_of(rule, self._rank) in steps]

    def keeper(
        self, purpose: object, make: Callable[[], Plan], known: Known, noise: Noise
    ) -> ChainKeeper | None:
        if (plan := self._plans.get(purpose)) is None:
            plan = self._plans[purpose] = make()
        return ChainKeeper(plan, self.codings, known, noise) if plan.involved else None

    def constant(self, name: str, visit: int, rows: int) -> Numbers:
        field = self.layout.by_name[name]
        code = (
            self.layout.schedule[visit]
            if field.role == "visit"
            else 0.0
            if field.levels
            else np.nan
        )
        return self.codings[name].numbers(np.full(rows, code))

    def for_baseline(self, given: Collection[int], noise: Noise) -> ChainKeeper | None:
        names = self.layout.covariates
        fixed = frozenset(names[k] for k in given)
        make = partial(Plan, self._baseline_rules, self.columns, names, given=fixed)
        return self.keeper(fixed, make, lambda name: self.constant(name, 0, noise.rows), noise)

    def for_step(
        self,
        visit: int,
        step: Step,
        due: Sequence[int],
        so_far: SoFar | None,
        noise: Noise,
        given: Collection[int] = (),
    ) -> ChainKeeper | None:
        names = [self._names(step)[k] for k in due]

        def make() -> Plan:
            rules = self.of_step(_RANKS[step]) if so_far else self.of_step(Rank.EARLY, Rank.LATE)
            rules = [rule for rule in rules if not only_records(rule, self.layout.outcomes)]
            fixed = {*(names[k] for k in given), *self.layout.rules.chosen}
            return Plan(at_visit(rules, visit), self.columns, names, given=fixed)

        known = known_at(partial(self._value_at, so_far, noise.rows), visit)
        return self.keeper((step, *names, visit == 0, *given), make, known, noise)

    def in_turn(self, outcomes: Collection[int]) -> list[int]:
        """Those with a chosen margin come first, so that the others give way."""
        chosen = self.layout.rules.chosen
        return sorted(outcomes, key=lambda k: (self.layout.outcomes[k] not in chosen, k))

    def _names(self, step: Step) -> list[str]:
        lists = {"covariates": self.layout.visit_covariates, "outcomes": self.layout.outcomes}
        return lists.get(step, self.layout.treatments)

    def _value_at(self, so_far: SoFar | None, rows: int, name: str, visit: int) -> Numbers:
        rank, held = self._rank[name], self._measured.get((name, visit), name)
        if visit >= 0 and rank == Rank.KNOWN:
            return self.constant(name, visit, rows)
        codes = None
        if so_far and visit >= 0 and held in self.layout.covariates:
            codes = so_far.baseline[:, self.layout.covariates.index(held)]
        elif so_far and visit >= 0:
            step = _STEPS.get(rank, "late")
            when = visit if self.layout.varies(name) else 0
            codes = so_far.later.get((when, step, self._names(step).index(name)))
        return np.full(rows, np.nan) if codes is None else self.codings[name].numbers(codes.numpy())

    @cached_property
    def _baseline_rules(self) -> list[Rule]:
        return [*self.of_step(Rank.BASELINE), *self._before_treatment()]

    def _before_treatment(self) -> Iterator[Rule]:
        """Measurements before treatment are drawn with the baseline, so their rules go there."""
        for visit in range(self.layout.pre_treatment.visits):
            blanks = [
                call("missing", Name(n)) for (_, v), n in self._measured.items() if v == visit
            ]
            for rule in self.of_step(Rank.COVARIATES, Rank.OUTCOMES) if blanks else ():
                test = substituted(rule.test, partial(self._measurement, visit))
                if only_records(rule, self.layout.outcomes):  # nobody has a row with nothing in it
                    test = joined("or", [joined("and", blanks), test])
                target = self._measured.get((rule.target or "", visit))
                solvable = {target: rule.solvable[str(rule.target)]} if target else {}
                yield rule.model_copy(update={"test": test, "target": target, "solvable": solvable})

    def _measurement(self, visit: int, name: str) -> Node:
        column, when = split_key(name)
        visit = 0 if when == FIRST else visit - int(when or 0)
        if visit < 0:
            return BLANK
        if self._rank[column] == Rank.KNOWN:
            number = float(self.constant(column, visit, 1)[0])
            return BLANK if np.isnan(number) else Constant(number)
        if self._rank[column] == Rank.BASELINE:
            return Name(column)
        visits = range(visit, -1, -1) if when.isdigit() else [visit]
        held = [self._measured[column, v] for v in visits if (column, v) in self._measured]
        return Name(held[0]) if held else BLANK


def at_visit(rules: Sequence[Rule], visit: int) -> list[Rule]:
    """At the first visit, a column's first value is the one being drawn."""

    def own(name: str) -> Node:
        column, when = split_key(name)
        return Name(column if when == FIRST else name)

    if visit:
        return list(rules)
    return [rule.model_copy(update={"test": substituted(rule.test, own)}) for rule in rules]


def with_rules(model: Frengression, rules: ModelRules) -> Frengression:
    return model.with_rules(rules if rules.layout.rules.enforced else None)


def with_baseline_rules(model: Frengression, rules: ModelRules) -> Frengression:
    """For a model whose margins are read. Rules then apply to what is drawn from those."""
    return replace(with_rules(model, rules), rules=None)
