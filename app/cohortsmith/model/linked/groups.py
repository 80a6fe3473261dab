"""Draws one group of a table's columns, as a single table's other columns are drawn."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.deriving.margins import with_margins
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.linked.known import VisitRows, plain
from cohortsmith.model.linked.stored import ColumnGroup, LinkedTables
from cohortsmith.model.others.chains import Courses, OtherChain
from cohortsmith.model.others.drawing import draw_others
from cohortsmith.model.rules.deriving import without_rounding
from cohortsmith.model.rules.hooks import ModelRules
from cohortsmith.rules.columns import Flags, Positions
from cohortsmith.rules.evaluation import broken
from cohortsmith.rules.keeping import Values
from cohortsmith.rules.plan import is_whole
from cohortsmith.rules.rows import Rows
from cohortsmith.rules.rule import Rule
from cohortsmith.spec.derive import Changes

_ROUNDS = 4  # of blanking, since a blank may break a lookup in turn


@dataclass(frozen=True)
class Drawn:
    """`failed` [rules, rows] is where no draw kept an enforced rule, and `broken` where leaving its
    columns blank did not either. A row is `spoilt` if it has had to be left blank. `rows` are as
    rules see them.
    """

    columns: dict[str, pl.Series]
    failed: Flags
    broken: Flags
    spoilt: Flags
    rows: Rows


class Group:
    def __init__(
        self, stored: ColumnGroup, chains: Sequence[OtherChain], unrounded: Collection[str]
    ) -> None:
        """A chosen margin has left some of the columns that it reads `unrounded`."""
        self.stage, self._chains, layout = stored.stage, chains, stored.layout
        if loose := {name for name in unrounded if name in layout.by_name}:
            rules = without_rounding(layout.rules, layout, loose, loose)
            layout = with_margins(layout.changed(rules=rules), Changes(), None)
        self.layout, self._rules = layout, ModelRules(layout)
        self.fields = layout.with_role("other", "constant", "identifier")

    def draw(
        self, column: Callable[[str], pl.Series], rows: VisitRows, first: int, noise: Noise
    ) -> Drawn:
        """`column` gives those that are known. `first` is the number of the first subject."""
        layout, subjects = self.layout, np.arange(len(rows))
        if layout.visit:
            subjects = np.unique(rows.subjects, return_inverse=True)[1]
        visits = rows.visits if layout.visit else 0 * subjects

        def encoded(name: str) -> Numbers:
            field = layout.by_name[name]
            if field.role == "visit":
                return np.array(layout.schedule)[visits]
            if field.role in ("constant", "other"):
                return np.full(len(rows), 0.0 if field.levels else np.nan)
            return _encoded(field, column(name))

        codes = Values(encoded)
        if self._chains and len(rows):
            courses = Courses(layout, codes, subjects, visits)
            draw_others(self._chains, self._rules, courses, replace(noise, rows=courses.count))
            codes.update(
                {field.name: courses.rows(field.name) for field in layout.with_role("other")}
            )
        failed = still = self._broken(codes, subjects, visits)
        kept = np.array([rule.kept for rule in layout.rules.enforced], np.bool_)
        for _ in range(_ROUNDS):
            if not still[kept].any():
                break
            self._blank(codes, still & kept[:, None], subjects)
            still = self._broken(codes, subjects, visits)
        numbers = first + rows.subjects

        def decoded(field: CohortField) -> pl.Series:
            if field.role == "identifier":
                own = numbers * len(layout.schedule) + visits if field.varies else numbers
                return pl.Series(field.name, field.fresh_ids(own + 1))
            array = (
                field.constant(len(rows))
                if field.role == "constant"
                else field.decode(codes[field.name])
            )
            return plain(pl.Series(field.name, array))

        columns = {field.name: decoded(field) for field in self.fields}
        return Drawn(
            columns, failed, still, failed[kept].sum(0) > 0, self._rows(codes, subjects, visits)
        )

    def _rows(self, codes: Values, subjects: Positions, visits: Positions) -> Rows:
        numbers = Values(lambda name: self._rules.codings[name].numbers(codes[name]))
        return Rows(numbers, subjects, visits)

    def _broken(self, codes: Values, subjects: Positions, visits: Positions) -> Flags:
        enforced = self.layout.rules.enforced
        if not (enforced and len(subjects)):
            return np.zeros((len(enforced), len(subjects)), np.bool_)
        rows = self._rows(codes, subjects, visits)
        return np.stack([np.broadcast_to(broken(r.test, rows), len(rows)) for r in enforced])

    def _blank(self, codes: Values, breaking: Flags, subjects: Positions) -> None:
        """A blank is a row that could be, which one that breaks a rule is not."""
        for rule, rows in zip(self.layout.rules.enforced, breaking, strict=True):
            for field in self._behind(rule) if rows.any() else ():
                whole = rows if field.varies else np.isin(subjects, subjects[rows])
                codes[field.name] = np.where(whole, np.nan, codes[field.name])

    def _behind(self, rule: Rule) -> list[CohortField]:
        """The drawn columns that its own come from, and all that is computed from those."""
        layout, names = self.layout, set(rule.columns)
        inputs = {str(r.target): set(r.columns) for r in layout.rules.enforced if is_whole(r)}
        while more := {each for name in names for each in inputs.get(name, ())} - names:
            names |= more
        drawn = [f for f in layout.with_role("other") if f.name in names - inputs.keys()]
        names = {field.name for field in [each for each in drawn if each.varies] or drawn}
        while more := {name for name, own in inputs.items() if own & names} - names:
            names |= more
        return layout.of(sorted(names))


def _encoded(field: CohortField, series: pl.Series) -> Numbers:
    # A chosen margin may have turned labels into numbers.
    if not series.count() or (
        field.dtype in ("string", "category", "bool") and series.dtype.is_numeric()
    ):
        return np.full(len(series), np.nan)
    return field.encode(series)


def groups_of(tables: LinkedTables, unrounded: Collection[str]) -> dict[str, list[Group]]:
    """By table. Whatever a formula gives from the `unrounded` columns is not rounded either."""
    loose, found = set(unrounded), dict[str, list[Group]]()
    for table, chains in zip(tables.layout.tables, tables.chains, strict=True):
        found[table.name] = []
        for stored, own in zip(table.groups, chains, strict=True):
            found[table.name].append(group := Group(stored, own, loose))
            loose |= set(group.layout.rules.unrounded)
    return found
