"""Settles how one table of a trial is made, once the cohort and the tables before it are."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.linked.known import COHORT, VisitRows
from cohortsmith.model.linked.stored import Stage, TableLayout
from cohortsmith.model.study.attributes import with_attributes
from cohortsmith.model.study.schedule import is_before_treatment
from cohortsmith.model.trial.grouping import (
    MOST_COLUMNS,
    Catalogue,
    GroupMaker,
    PreparedGroup,
    in_groups,
)
from cohortsmith.model.trial.joining import visit_labels
from cohortsmith.model.trial.late_visits import seldom_late
from cohortsmith.model.trial.levels import Levels
from cohortsmith.model.trial.names import Names, Place
from cohortsmith.model.trial.occurrences import OccurrenceMaker
from cohortsmith.model.trial.sums import totals_first
from cohortsmith.model.trial.unstacking import WideTable
from cohortsmith.spec.base import Level, level_text
from cohortsmith.tables.columns import Column


@dataclass
class TableMaker:
    """`wide` has only the subjects of the `cohort`. `schedules` are those of it and earlier tables
    that have visits, each with its visit's name.
    """

    catalogue: Catalogue
    cohort: CohortLayout
    wide: WideTable
    levels: Levels
    names: Names
    returned: Collection[str]
    schedules: dict[str, tuple[str, list[Level]]]

    def make(self, causal: Mapping[str, Place]) -> tuple[TableLayout, list[PreparedGroup]]:
        real, wide = self.wide.table, self.wide
        table = TableLayout(name=real.name, fields=[], subject=real.subject, visit=real.visit)
        table.schedule, table.stacking, table.rules = (
            real.panel.schedule.tolist(),
            wide.stacking,
            wide.rules,
        )
        table.numbered = {
            n: first for n, first in self.levels.numbered.items() if n in self.returned
        }
        own = [name for name, place in causal.items() if place.table == real.name]
        roles = ("treatment", "outcome", "status", "time")
        table.holds = {n: causal[n].column for n in own if self.catalogue.fields[n].role in roles}
        for name in self.cohort.by_name.keys() & wide.rows.columns.keys():
            del wide.rows.columns[name]
        if real.spec.occurs:
            maker = OccurrenceMaker(self.catalogue, table, wide, self.levels, self.names)
            groups = maker.make()
        else:
            table.causal = [
                n for n in own if not real.visit or n not in self.catalogue.known.of_subjects
            ]
            groups = [*self._attendance(table), *self._columns(table, own)]
            table.most_rows = len(table.schedule) * len(
                wide.stacking.parameters if wide.stacking else [0]
            )
        self._describe(table)
        return table, groups

    def _attendance(self, table: TableLayout) -> list[PreparedGroup]:
        """Flags for the visits at which the causal columns do not already say who has a row."""
        known, labels, rows = self.catalogue.known, visit_labels(self.wide), self.wide.rows
        for name, (visit, theirs) in self.schedules.items() if table.visit else ():
            assert table.visit is not None
            places = [theirs.index(label) if label in theirs else -1 for label in labels]
            is_causal = name == COHORT and bool(table.causal)
            if (visit == table.visit.name or is_causal) and max(places) >= 0:
                table.shares_visits[name] = places
        at = (
            [f" at {table.visit.name} {level_text(each)}" for each in labels]
            if table.visit
            else [""]
        )
        table.attends = [self.names.unused(f"has {table.name}{each}") for each in at]
        attended = rows.places[:, :-1] >= 0
        table.has_everyone = table.visit is None and bool(attended.all())
        needed = known.has_values(table.causal, table.shares_visits.get(COHORT, [-1] * len(at)))
        flags = {
            name: (Column(name=name, type="binary", dtype="bool", missing=0), pl.Series(own))
            for name, own, theirs in zip(table.attends, attended.T, needed.T, strict=True)
            if (own & ~theirs).any() and not table.has_everyone
        }
        everyone = VisitRows.where(np.ones((known.count, 1), np.bool_))
        maker = GroupMaker(self.catalogue, table, everyone, np.arange(known.count), by_visit=False)
        return [
            maker.make("rows", maker.resolve({name: flags[name] for name in names}))
            for names in in_groups([[name] for name in flags])
        ]

    def _columns(self, table: TableLayout, causal: Sequence[str]) -> list[PreparedGroup]:
        catalogue, wide, rows = self.catalogue, self.wide, self.wide.rows
        made = VisitRows(rows.subjects, rows.visits, rows.shape)
        maker = GroupMaker(catalogue, table, made, wide.numbers, by_visit=table.visit is not None)
        units: dict[tuple[Stage, str], list[str]] = {}
        for name in rows.columns:
            parameter = wide.places[name].parameter
            units.setdefault(
                ("parameters", parameter) if parameter else ("visits", name), []
            ).append(name)
        needed = [name for name in causal if catalogue.fields[name].role != "constant"]
        needed = [name for name in needed if name in catalogue.readable][:MOST_COLUMNS]

        known = [catalogue.known.column(name, made, table.shares_visits) for name in needed]
        is_early = self._starts_before_treatment(table)

        def groups(stage: Stage) -> list[PreparedGroup]:
            own = [names for (each, _), names in units.items() if each == stage]
            parts, totals, found = in_groups(own), dict[str, str](), []
            if own and catalogue.study.rules.find:
                parts, totals = totals_first(own, wide, known)
            for names in parts:
                drawn = maker.resolve({n: (wide.described[n], rows.columns[n]) for n in names})
                added = [rule for rule in wide.implied if not {*names}.isdisjoint(rule.columns)]
                for each, series in drawn:
                    added += seldom_late(catalogue, each, series, rows.subjects)
                read = [*needed, *(totals[name] for name in names if name in totals)]
                found.append(maker.make(stage, drawn, read, added=added, is_early=is_early))
            return found

        found = groups("visits")
        shown = VisitRows(made.subjects, made.visits, made.shape, dict(made.columns))
        found += groups("parameters")
        catalogue.known.add_table(
            table.name, shown if table.visit else made, table.attends, has_visits=bool(table.visit)
        )
        for name in table.attends if not table.has_everyone else ():
            catalogue.note(name, catalogue.known.of_subjects[name], table.name)
        if table.visit:
            self.schedules[table.name] = table.visit.name, visit_labels(wide)
        return found

    def _starts_before_treatment(self, table: TableLayout) -> bool:
        if table.visit is None or len(table.schedule) == 1:
            return False
        if (place := table.shares_visits.get(COHORT, [-1])[0]) >= 0:
            return place < self.cohort.pre_treatment.visits
        return is_before_treatment(table.visit.label(table.schedule[0]))

    def _describe(self, table: TableLayout) -> None:
        """Where each column comes from, and which tables must be made first."""
        real, fields = self.wide.table, self.catalogue.fields
        stacked = table.stacking.columns if table.stacking else []
        for name, column in real.columns.items():
            if name not in self.returned:
                continue
            own = CohortField(name=name, role="other", type=column.type, dtype=column.dtype)
            if table.visit and name == table.visit.name:
                own = table.visit
            elif name in table.numbered:
                first = table.numbered[name]
                own.role, own.varies = "identifier" if first is None else "other", True
                own.span = None if first is None else (first, first + table.most_rows)
            elif name in stacked:
                own.order = column.levels if column.ordered else None
                own.type = "categorical" if column.type in ("text", "identifier") else column.type
            else:
                place = Place(real.name, name)
                source = (
                    self.names.of(place) if name != real.subject else self.cohort.fields[0].name
                )
                table.sources[name], theirs = source, fields[source]
                original = self.names.copies.get(place)
                table.recast += [name] * bool(original and theirs.dtype != column.dtype)
                own.role, own.type = theirs.role, theirs.type
            table.fields.append(with_attributes(own, column))
        read = [
            f.name
            for group in table.groups
            for f in group.layout.with_role("covariate", "treatment")
        ]
        needs = (self.catalogue.makers.get(name) for name in read)
        table.needs = [name for name in dict.fromkeys(needs) if name and name != table.name]
