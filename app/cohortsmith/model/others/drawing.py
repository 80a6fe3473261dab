"""Draws the other columns for a block of subjects whose courses are known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.field import Numbers
from cohortsmith.model.others.chains import Courses, OtherChain
from cohortsmith.model.others.totals import meet_totals, totals_among
from cohortsmith.model.rules.columns import Rank
from cohortsmith.model.rules.hooks import Known, ModelRules, at_visit, known_at
from cohortsmith.rules.columns import Positions
from cohortsmith.rules.plan import Plan
from cohortsmith.rules.rule import Presence, Rule
from cohortsmith.rules.terms import call, joined, split_key, substituted
from cohortsmith.spec.expression import Name, Node

_AT = "\x1e"


def draw_others(
    chains: Sequence[OtherChain], rules: ModelRules, courses: Courses, noise: Noise
) -> None:
    """Adds them to the `courses`."""
    layout, everyone = rules.layout, np.arange(courses.count)
    for name, codes in draw_for_subjects(
        chains[0], rules, courses, everyone, noise.within("others")
    ):
        courses.add(name)[0] = codes
    names, of_visits = layout.others(by_visit=True), rules.of_step(Rank.VISIT_OTHERS)
    tables = {name: courses.add(name) for name in names}
    first, later = at_visit(of_visits, 0), at_visit(of_visits, 1)
    for visit in range(len(layout.schedule)) if names else ():
        if not len(subjects := courses.seen_at(visit)):
            continue
        step = _Step(chains[1 + min(visit, 1)], names, rules, later if visit else first)
        own = replace(noise, rows=len(subjects)).within(f"others {visit}")
        known = known_in(rules, courses, visit, subjects)
        for name, codes in step.draw(known, courses, visit, subjects, own):
            tables[name][visit, subjects] = codes


def draw_for_subjects(
    other: OtherChain, rules: ModelRules, courses: Courses, subjects: Positions, noise: Noise
) -> list[tuple[str, Numbers]]:
    """The codes of the columns that each has once."""

    def at_any_visit(name: str) -> Numbers:
        name, _, visit = name.partition(_AT)
        return known_in(rules, courses, int(visit or 0), subjects)(name)

    step = _Step(other, rules.layout.others(by_visit=False), rules, list(_for_subjects(rules)))
    return step.draw(at_any_visit, courses, 0, subjects, noise)


def known_in(rules: ModelRules, courses: Courses, visit: int, subjects: Positions) -> Known:
    def value_at(name: str, when: int) -> Numbers:
        return rules.codings[name].numbers(courses.at(name, when)[subjects])

    return known_at(value_at, visit)


def _for_subjects(rules: ModelRules) -> Iterator[Rule]:
    """A rule between a subject's column and a visit's holds at each visit that they have."""
    layout = rules.layout

    def at(visit: int, name: str) -> Node:
        return Name(f"{name}{_AT}{visit}" if layout.varies(split_key(name)[0]) else name)

    for rule in rules.of_step(Rank.OTHERS):
        if not any(map(layout.varies, rule.columns)):
            yield rule
            continue
        solvable = {name: Presence(always=each.always) for name, each in rule.solvable.items()}
        for visit in range(len(layout.schedule)):
            absent = call("missing", at(visit, str(layout.visit)))
            test = joined("or", [absent, substituted(rule.test, partial(at, visit))])
            yield rule.model_copy(update={"test": test, "solvable": solvable})


@dataclass(frozen=True)
class _Step:
    """One chain, the columns that it draws or that are computed with them, and their rules."""

    other: OtherChain
    names: list[str]
    model: ModelRules
    rules: list[Rule]

    @property
    def _computed(self) -> list[str]:
        return [name for name in self.names if name not in self.other.columns]

    def _plan(self) -> Plan:
        totals = [
            total.rule for total in totals_among(self.rules, self.other.columns, self._computed)
        ]
        rules = [rule for rule in self.rules if all(rule is not total for total in totals)]
        return Plan(rules, self.model.columns, self.other.columns, self._computed)

    def draw(
        self, known: Known, courses: Courses, visit: int, subjects: Positions, noise: Noise
    ) -> list[tuple[str, Numbers]]:
        other, purpose = self.other, ("others", *self.names[:1], visit == 0)
        keeper = self.model.keeper(purpose, self._plan, known, noise)
        context = other.context(courses.values(other.inputs, visit, subjects))
        origins = courses.values(other.origins, visit, subjects)
        drawn = other.chain.draw(noise, context, visit=visit, origins=origins, keeper=keeper)
        found = dict(zip(other.columns, drawn.values.T.numpy(), strict=True))
        moved = meet_totals(self.rules, other, self.model, found, self._computed, known, noise)
        found |= moved
        if moved and (keeper := self.model.keeper(purpose, self._plan, known, noise)):
            for index, name in enumerate(other.columns):
                settled = keeper.settle(index, torch.tensor(found[name]), None)
                found |= {other.columns[k]: codes.numpy() for k, codes in settled.items()}
            found |= moved
        if keeper:
            found |= keeper.computed(found)
        blank = np.full(len(subjects), np.nan)
        return [(name, found.get(name, blank)) for name in self.names]
