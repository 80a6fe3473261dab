"""Draws the other columns for a block of subjects whose courses are known."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.field import Numbers
from cohortsmith.model.others.chains import Courses, OtherChain
from cohortsmith.model.rules.columns import Rank
from cohortsmith.model.rules.hooks import ChainKeeper, Known, ModelRules, at_visit, known_at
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
    names = layout.others(by_visit=False)

    def at_any_visit(name: str) -> Numbers:
        name, _, visit = name.partition(_AT)
        return known_in(rules, courses, int(visit or 0), everyone)(name)

    def plan() -> Plan:
        return _plan(list(_for_subjects(rules)), rules, chains[0], names)

    own = noise.within("others")
    keeper = rules.keeper("others", plan, at_any_visit, own)
    for name, codes in _draw(chains[0], names, keeper, courses, 0, everyone, own):
        courses.add(name)[0] = codes
    names = layout.others(by_visit=True)
    tables = {name: courses.add(name) for name in names}
    for visit in range(len(layout.schedule)) if names else ():
        if not len(subjects := courses.seen_at(visit)):
            continue
        chain = chains[1 + min(visit, 1)]
        own = replace(noise, rows=len(subjects)).within(f"others {visit}")
        make = partial(
            _plan, at_visit(rules.of_step(Rank.VISIT_OTHERS), visit), rules, chain, names
        )
        keeper = rules.keeper(
            ("others", visit == 0), make, known_in(rules, courses, visit, subjects), own
        )
        for name, codes in _draw(chain, names, keeper, courses, visit, subjects, own):
            tables[name][visit, subjects] = codes


def known_in(rules: ModelRules, courses: Courses, visit: int, subjects: Positions) -> Known:
    def value_at(name: str, when: int) -> Numbers:
        return rules.codings[name].numbers(courses.at(name, when)[subjects])

    return known_at(value_at, visit)


def _plan(own: list[Rule], rules: ModelRules, chain: OtherChain, names: list[str]) -> Plan:
    computed = [name for name in names if name not in chain.columns]
    return Plan(own, rules.columns, chain.columns, computed)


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


def _draw(
    other: OtherChain,
    names: list[str],
    keeper: ChainKeeper | None,
    courses: Courses,
    visit: int,
    subjects: Positions,
    noise: Noise,
) -> list[tuple[str, Numbers]]:
    context = other.context(courses.values(other.inputs, visit, subjects))
    origins = courses.values(other.origins, visit, subjects)
    drawn = other.chain.draw(noise, context, visit=visit, origins=origins, keeper=keeper).values
    found = dict(zip(other.columns, drawn.T.numpy(), strict=True))
    if keeper:
        found |= keeper.computed(found)
    blank = np.full(len(subjects), np.nan)
    return [(name, found.get(name, blank)) for name in names]
