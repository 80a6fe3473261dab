"""Puts a study's declared rules in the names that its columns have in the whole trial."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from cohortsmith.errors import Faults, InvalidError, RefusalError
from cohortsmith.model.linked.stacking import Computed
from cohortsmith.model.trial.computed import StackedColumns
from cohortsmith.model.trial.names import Names, Place
from cohortsmith.model.trial.reading import RealTable
from cohortsmith.rules.declared import declared_rule
from cohortsmith.rules.evaluation import broken
from cohortsmith.rules.finding.evidence import MOST_BROKEN
from cohortsmith.rules.terms import columns_in, renamed
from cohortsmith.rules.wording import written
from cohortsmith.spec.expression import Node, parse
from cohortsmith.spec.rules import RuleSummary

KEEP = ("body", "study", "rules", "keep")
Stacks = Mapping[str, tuple[StackedColumns, Mapping[str, Computed | None]]]


@dataclass(frozen=True)
class Declared:
    """`position` is its place in `rules.keep`. `columns` leave out the visit."""

    position: int
    text: str
    columns: frozenset[str]


@dataclass
class Declarations:
    """`pending` are yet to be given to the step that makes the last of their columns.

    By stacked table, `drawn` are the columns that rules need for each parameter, and `computed` the
    rules that its formulas keep anyway.
    """

    pending: list[Declared] = field(default_factory=list)
    places: set[Place] = field(default_factory=set)
    drawn: dict[str, set[str]] = field(default_factory=dict)
    computed: dict[str, list[RuleSummary]] = field(default_factory=dict)

    def take(self, own: set[str], known: set[str]) -> list[Declared]:
        taken = [
            each for each in self.pending if each.columns & own and each.columns <= own | known
        ]
        self.pending = [each for each in self.pending if each not in taken]
        return taken

    def refuse_rest(self) -> None:
        faults = Faults("invalid_study")
        for position, text in {each.position: each.text for each in self.pending}.items():
            message = (
                f"The rule {text[:80]!r} cannot be kept. A rule may join one table's columns with "
                "its subject's, or with those of the same visit in an earlier table. It cannot be "
                "on keys, coded terms or columns that do not come back alone."
            )
            faults.add([*KEEP, position], message)
        faults.raise_any()


@contextmanager
def as_declared(rules: Sequence[Declared]) -> Iterator[None]:
    """Makes faults in some of the rules point to their places among all."""
    try:
        yield
    except InvalidError as error:
        for fault in error.errors:
            if tuple(fault.loc[:-1]) == KEEP and isinstance(fault.loc[-1], int):
                fault.loc[-1] = rules[fault.loc[-1]].position
        raise


def declarations_of(
    texts: Sequence[str], tables: Sequence[RealTable], names: Names, stacks: Stacks
) -> Declarations:
    faults, found = Faults("invalid_study"), Declarations()
    visits = {table.spec.visit for table in tables}
    for position, text in enumerate(texts):
        with faults.at(*KEEP, position):
            tree = parse(text)
            for places in _readings([n for n in columns_in(tree) if n not in visits], names):
                for each in _by_parameter(text, tree, places, names, stacks, found):
                    spelt = {name: names.of(place) for name, place in each.items()}
                    own = text if all(a == b for a, b in spelt.items()) else _spelt(tree, spelt)
                    found.pending.append(Declared(position, own, frozenset(spelt.values())))
                    found.places |= set(each.values())
    faults.raise_any()
    return found


def _spelt(tree: Node, names: Mapping[str, str]) -> str:
    return written(renamed(tree, names))


def _readings(columns: Sequence[str], names: Names) -> list[dict[str, Place]]:
    """Names that several tables have mean each table that has them all."""
    options = {name: names.places(name) or [names.place(name)] for name in columns}
    several = [{place.table for place in each} for each in options.values() if len(each) > 1]
    if not several:
        return [{name: each[0] for name, each in options.items()}]
    own = {each[0].table for each in options.values() if len(each) == 1}
    tables = set.intersection(*several)
    if not tables:
        return [{name: names.place(name) for name in columns}]
    return [
        {
            name: next((p for p in each if p.table == table), each[0])
            for name, each in options.items()
        }
        for table in sorted(tables & own or tables)
    ]


def _by_parameter(
    text: str,
    tree: Node,
    places: dict[str, Place],
    names: Names,
    stacks: Stacks,
    found: Declarations,
) -> Iterator[dict[str, Place]]:
    """A rule on a stacked table's own columns is one for each parameter."""
    stacked = {name: place for name, place in places.items() if names.is_stacked(place)}
    if not stacked:
        yield places
        return
    if len(tables := {place.table for place in stacked.values()}) > 1:
        raise RefusalError("It names the rows of two stacked tables. Name their parameters.")
    (table,) = tables
    columns, computed = stacks[table]
    own = [place.column for place in stacked.values()]
    if len(stacked) == len(places) and any((each := computed.get(c)) and each.term for c in own):
        numbers, rows = columns.rule_columns()
        with suppress(RefusalError):  # it is checked again for each parameter
            rule = declared_rule(_spelt(tree, {n: p.column for n, p in places.items()}), numbers)
            if rule.kind == "formula" and broken(rule.test, rows).mean() < MOST_BROKEN:
                found.computed.setdefault(table, []).append(rule.summary)
                return
    found.drawn.setdefault(table, set()).update(own)
    assert columns.table.parameters is not None
    for parameter in columns.table.parameters.unique(maintain_order=True):
        yield places | {
            name: place._replace(parameter=parameter) for name, place in stacked.items()
        }
