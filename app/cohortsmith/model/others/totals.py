"""Holds drawn columns to the totals that are known already."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.field import Numbers
from cohortsmith.model.others.chains import OtherChain
from cohortsmith.model.rules.hooks import Known, ModelRules
from cohortsmith.rules.keeping import Values
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import names_in
from cohortsmith.rules.totals import Part, Total, apportion, as_total

_FINEST = 1e-3  # of its range: the step of a part that is not rounded


def totals_among(
    step: Sequence[Rule], drawn: Sequence[str], computed: Sequence[str]
) -> list[Total]:
    found = (as_total(rule, drawn) for rule in step if rule.target is None)
    return [total for total in found if total and {*computed}.isdisjoint(total.rule.columns)]


def meet_totals(
    step: Sequence[Rule],
    other: OtherChain,
    rules: ModelRules,
    drawn: Mapping[str, Numbers],
    computed: Sequence[str],
    known: Known,
    noise: Noise,
) -> dict[str, Numbers]:
    """From the `drawn` columns' codes, to new ones for those that are parts of a total."""
    codings, changed = rules.codings, dict[str, Numbers]()
    values = Values(
        lambda name: codings[name].numbers(drawn[name]) if name in drawn else known(name)
    )

    def uniform(number: int, turn: int) -> Numbers:
        return noise.uniform(f"total {number} {turn}", 1)[0].double().numpy()

    totals = totals_among(step, other.columns, computed)
    for number, total in enumerate(totals):
        tests = [
            rule.test
            for rule in step
            if all(rule is not later.rule for later in totals[number:])
            if (names := set(names_in(rule.test))) & {*total.parts} and names.isdisjoint(computed)
        ]
        parts = [_part(name, other, rules) for name in total.parts]
        is_rounded = total.name not in rules.columns or rules.columns[total.name].step > 0
        moved = apportion(
            total, parts, values, tests, partial(uniform, number), is_rounded=is_rounded
        )
        values.update(moved)
        changed |= {name: codings[name].codes(numbers) for name, numbers in moved.items()}
    return changed


def _part(name: str, other: OtherChain, rules: ModelRules) -> Part:
    field, column = rules.layout.by_name[name], rules.columns[name]
    variable = other.chain.variables[index := other.columns.index(name)]
    is_divisible = field.levels is None and field.dtype.startswith("float")
    if any(index == gap[0] for gap in other.chain.gaps):
        low, high = column.span or (-np.inf, np.inf)
        return Part(low, high, column.step or _FINEST * (high - low), is_divisible)
    listed = rules.codings[name].numbers(variable.atoms[variable.atoms.isfinite()].numpy())
    if (scale := variable.scale) is None:
        step = np.diff(np.sort(listed)).min(initial=np.ptp(listed) or 1)
        return Part(listed.min(), listed.max(), step, is_divisible)
    low, high = (ends := np.append(listed, scale.limits.numpy())).min(), ends.max()
    return Part(low, high, scale.grid.step or _FINEST * (high - low), is_divisible)
