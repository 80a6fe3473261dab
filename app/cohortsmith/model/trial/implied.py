"""What a stacked table's formulas say of one parameter's columns, where some of those are causal.

If a parameter's change from baseline is the outcome, its value must follow from that.
"""

from collections.abc import Iterator

from cohortsmith.model.linked.stacking import Parameter, Stacking
from cohortsmith.model.trial.reading import RealTable
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import FIRST, call, constant, key, substituted
from cohortsmith.rules.wording import written
from cohortsmith.spec.base import level_text
from cohortsmith.spec.expression import Name, Node

_EXACTLY = 1e-6


def implied_rules(stacking: Stacking, parameter: Parameter, table: RealTable) -> Iterator[Rule]:
    def term(column: str) -> Node:
        computed, fixed = stacking.computed.get(column), parameter.fixed.get(column)
        if column in parameter.sources:
            return Name(parameter.sources[column])
        if fixed and len(fixed) == 1:
            return constant(fixed[0])
        if fixed is None and computed and computed.term:
            return substituted(computed.term, term)
        if fixed is None and computed and computed.kind == "baseline" and not computed.visit:
            return Name(key(parameter.sources[computed.inputs[0]], FIRST))
        raise KeyError(column)

    for column, computed in stacking.computed.items():
        try:
            own = Name(parameter.sources[column])
            value = substituted(computed.term, term) if computed.term else term(computed.inputs[0])
        except KeyError:
            continue
        if computed.term:
            slack = _EXACTLY if computed.decimals is None else 10.0**-computed.decimals / 2
            yield Rule.of(
                "formula", call("near", own, value, slack), f"{own.name} is {written(value)}."
            )
        elif computed.kind == "baseline" and table.visit:
            label = table.visit.label(float(table.panel.schedule[computed.visit]))
            elsewhere = call("!=", Name(table.visit.name), constant(label))
            text = f"{own.name} is {written(value)} at {table.visit.name} {level_text(label)}."
            rule = Rule.of("over visits", call("or", elsewhere, call("near", own, value, 0)), text)
            rule.columns = [*rule.columns[1:], table.visit.name]
            yield rule
