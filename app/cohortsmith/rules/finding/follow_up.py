"""How long a subject must have been followed to have had a visit."""

import math
from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from cohortsmith.rules.columns import RuleColumn
from cohortsmith.rules.evaluation import evaluate
from cohortsmith.rules.finding.evidence import Search
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import call, constant, joined
from cohortsmith.rules.wording import shown, written
from cohortsmith.spec.expression import Name, Node

_MOST_DATES = 12
_MOST_DURATIONS = 2  # on treatment, and in the study
_ROUND = 0.02  # of a least duration: it is lowered by up to so much, to be no subject's own


def find_follow_up(search: Search, columns: Sequence[RuleColumn]) -> Iterator[Rule]:
    """A duration is one of the subjects' `columns`, or the time from any of their dates to one."""
    rows, own = search.rows, {column.name for column in columns}
    visit = next(column for column in search.columns if column.name == search.visit)
    dates = [c.name for c in search.columns if c.sort == "date" and not c.varies][:_MOST_DATES]
    durations: list[Node] = [Name(c.name) for c in columns if c.sort == "number" and not c.levels]
    durations += [call("-", Name(a), Name(b)) for a, b in permutations(dates, 2) if a in own]
    moments = np.fmax.reduce(rows.spread(rows[visit.name]), 1)
    attended = ~np.isnan(rows.spread(rows[visit.name]))
    found = []
    for duration in durations:
        values, least, evidence = np.fmax.reduce(rows.spread(evaluate(duration, rows))), {}, 0.0
        for moment, seen in zip(moments[1:], attended[1:] & ~np.isnan(values), strict=True):
            if seen.any() and not seen.all() and (shortest := values[seen].min()) > 0:
                chance = (values < shortest).sum() * math.log1p(-seen.mean())
                if search.is_convincing(chance / search.weight, len(durations) * len(moments)):
                    least[float(moment)], evidence = _rounded_down(shortest), evidence - chance
        if least:
            found.append((evidence, _rule(visit, duration, least)))
    found.sort(key=lambda each: -each[0])
    yield from (rule for _, rule in found[:_MOST_DURATIONS])


def _rounded_down(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(_ROUND * value))
    return round(math.floor(value / unit + 1e-9) * unit, 12)


def _rule(visit: RuleColumn, duration: Node, least: dict[float, float]) -> Rule:
    clauses = (
        call(
            "or",
            call("!=", Name(visit.name), constant(visit.labels.get(moment, moment))),
            call(">=", duration, bound),
        )
        for moment, bound in least.items()
    )
    steps = ", ".join(f"{bound:g} for {shown(visit, moment)}" for moment, bound in least.items())
    text = f"To have a {visit.name}, a subject's {written(duration)} is at least {steps}."
    return Rule.of("order", joined("and", clauses), text)
