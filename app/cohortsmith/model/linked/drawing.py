"""Draws a trial's tables for subjects whose causal columns are known."""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
import polars as pl
import pyarrow as pa

from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.field import CohortField
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.linked.fields import as_written, polars_type, recast, written_fields
from cohortsmith.model.linked.groups import Drawn, Group
from cohortsmith.model.linked.known import COHORT, Known, VisitRows
from cohortsmith.model.linked.occurrences import Occurrences, as_numbers, first_rows
from cohortsmith.model.linked.stacking import StackedRows
from cohortsmith.model.linked.stored import Stage, TableLayout
from cohortsmith.model.sampling.cohort import BlockRows
from cohortsmith.model.sampling.columns import own_column
from cohortsmith.model.sampling.tables import TableRows, TableShape
from cohortsmith.rules.columns import Flags, Positions


class ModelTables:
    """A fitted model's `TableSource`."""

    def __init__(self, model: FittedModel) -> None:
        assert model.tables is not None
        self.model, self.layout = model, model.tables.layout
        self.tables = {table.name: table for table in self.layout.tables}
        self.names, self.subjects_at_once = list(self.tables), self.layout.subjects_at_once

    @staticmethod
    def of(model: FittedModel) -> "ModelTables | None":
        return ModelTables(model) if model.tables else None

    @cached_property
    def made(self) -> dict[str, CohortField]:
        """Every column that is drawn."""
        fields = [
            f for groups in self.model.groups.values() for group in groups for f in group.fields
        ]
        fields += [field for table in self.layout.tables for field in table.terms]
        return {field.name: field for field in (*fields, *self.model.layout.fields)}

    def fields(self, table: str) -> dict[str, CohortField]:
        return written_fields(self.tables[table], self.made)

    def shape(self, table: str, last_subject: int) -> TableShape:
        own = self.tables[table]
        columns = [own_column(f, last_subject, own.most_rows) for f in self.fields(table).values()]
        has_one_row = own.has_everyone and not (own.visit or own.stacking)
        return TableShape(columns, own.most_rows, has_one_row, own.holds)

    def draw(self, table: str, cohort: BlockRows, noise: Noise) -> TableRows:
        return Trial(self, cohort, noise).written(table)


class Trial:
    """Some subjects' tables, each made as far as another needs it. `drawn` has every group's."""

    def __init__(self, source: ModelTables, cohort: BlockRows, noise: Noise) -> None:
        self._source, self._first, self._noise = source, cohort.first, noise
        layout, frame, trial = source.model.layout, pl.DataFrame(cohort.batch), source.layout
        visits = layout.visits_of(frame[layout.visit]) if layout.visit else 0 * cohort.subjects
        self._known = Known.of_cohort(layout, frame, cohort.subjects, visits, trial.by_visit)
        self._known.add_course(trial.last, trial.seen)
        self._rows: dict[str, VisitRows] = {}
        self.drawn: list[tuple[Group, Drawn]] = []

    def written(self, name: str) -> TableRows:
        table, fields, rows = self._source.tables[name], self._source.fields(name), self._made(name)
        places, stacked, parameters = np.arange(len(rows)), {}, None
        column = partial(self._known.column, rows=rows, shared=table.shares_visits)
        if table.stacking:
            if table.visit:
                self._draw(table, "parameters", rows)
            noise = Noise(
                self._noise.seed, self._noise.block, len(rows), f"{self._noise.scope}/{name}"
            )
            uniform = noise.uniform("blank rows", len(table.stacking.parameters)).double().numpy()
            stack = StackedRows(table.stacking, rows, column, uniform)
            stacked = stack.columns({each: polars_type(field) for each, field in fields.items()})
            places, parameters = stack.places, stack.parameters
        subjects = rows.subjects[places]
        ranks = np.arange(len(subjects)) - np.searchsorted(subjects, subjects)

        def values(field: CohortField) -> pa.Array:
            if table.visit and field.name == table.visit.name:
                return field.decode(np.array(table.schedule)[rows.visits[places]])
            if field.name in table.numbered and (start := table.numbered[field.name]) is not None:
                return field.decode((start + ranks).astype(np.float64))
            if field.name in table.numbered:
                return field.fresh_ids((self._first + subjects) * table.most_rows + ranks + 1)
            if field.name in stacked:
                return as_written(field, stacked[field.name])
            series = column(table.sources[field.name]).gather(places)
            return as_written(
                field, recast(field, series) if field.name in table.recast else series
            )

        batch = pa.record_batch({each: values(field) for each, field in fields.items()})
        sources = {
            each: self._sources(table, each, rows, places, parameters) for each in table.holds
        }
        return TableRows(batch, subjects, sources)

    def _sources(
        self,
        table: TableLayout,
        name: str,
        rows: VisitRows,
        places: Positions,
        parameters: Positions | None,
    ) -> Positions:
        """The cohort's row for each row that holds its column."""
        cohort = self._known.of_visits[COHORT]
        found = self._known.places(name, rows, table.shares_visits)[places]
        if name in (layout := self._source.model.layout).subject_outcomes:
            found = cohort.places[found, layout.measured[layout.outcomes.index(name)].index(True)]
        elif name in self._known.of_subjects:
            found = np.searchsorted(cohort.subjects, found, "right") - 1
        if table.stacking and parameters is not None and name not in table.sources.values():
            own = np.array([name in each.sources.values() for each in table.stacking.parameters])
            found = np.where(own[parameters], found, -1)
        return found

    def _made(self, name: str) -> VisitRows:
        """All but the parameters of a table with visits, which no other table reads."""
        if name in self._rows:
            return self._rows[name]
        table, known = self._source.tables[name], self._known
        for needed in table.needs:
            self._made(needed)
        if table.occurrences:
            known.of_subjects |= table.occurrences.time_at_risk(known.of_subjects)
        everyone = VisitRows.where(np.ones((known.count, 1), np.bool_))
        self._draw(table, "rows", everyone)
        if table.occurrences:
            rows = self._occurrences(table, table.occurrences, everyone.columns[str(table.count)])
        else:
            rows = self._visits(table, everyone.columns)
        self._rows[name] = rows
        return rows

    def _visits(self, table: TableLayout, flags: Mapping[str, pl.Series]) -> VisitRows:
        known, visits = self._known, table.shares_visits.get(COHORT, [-1] * len(table.schedule))
        attended = known.has_values(table.causal, visits) | table.has_everyone
        needed = attended.copy()
        for visit, name in enumerate(table.attends):
            if name in flags:
                attended[:, visit] |= flags[name].fill_null(False).to_numpy()
        rows = VisitRows.where(attended)
        spoilt = self._draw(table, "visits", rows)
        if table.visit:
            rows = rows.keep(~spoilt | needed[rows.subjects, rows.visits])
        else:
            self._draw(table, "parameters", rows)
        known.add_table(table.name, rows, table.attends, has_visits=table.visit is not None)
        return rows

    def _occurrences(self, table: TableLayout, own: Occurrences, counts: pl.Series) -> VisitRows:
        known, noise = self._known, self._noise.within(table.name)
        times = counts.fill_null(0).to_numpy().astype(np.intp).clip(0, table.most_rows)
        if own.event:
            times = np.maximum(times, own.event.had(known.of_subjects))
        having = VisitRows.where(times[:, None] > 0)
        self._draw(table, "subjects", having)
        places = np.repeat(np.arange(len(having)), times[having.subjects])
        rows = VisitRows(having.subjects[places], 0 * places, having.shape)
        rows.columns = {name: series.gather(places) for name, series in having.columns.items()}
        strata = own.strata(known.of_subjects, rows.subjects)
        for number, terms in enumerate(own.terms):
            each = Noise(noise.seed, noise.block, len(rows), f"{noise.scope}/terms {number}")
            nodes = terms.draw(rows.subjects, strata, known.of_subjects, each)
            for name, levels in terms.columns.items():
                dtype = polars_type(self._source.made[name])
                rows.columns[name] = pl.Series(name, levels, dtype, strict=False).gather(nodes)
        if own.event:
            rows.columns |= own.event.flags(known.of_subjects, rows.columns, rows.subjects)
        # A subject's first row is drawn before the others, which read it.
        earlier = first_rows(rows.subjects)
        first, later = rows.keep(earlier < 0), rows.keep(earlier >= 0)
        spoilt = [self._draw(table, "occurrences", first, "first")]
        later.columns |= own.with_earlier(
            first.columns, np.searchsorted(first.subjects, later.subjects)
        )
        spoilt.append(self._draw(table, "occurrences", later))
        subjects = np.concatenate([first.subjects, later.subjects])
        columns = {
            name: pl.concat([series, later.columns[name]]) for name, series in first.columns.items()
        }
        moments = as_numbers(self._source.made[own.time], columns[own.time])
        order = np.lexsort((moments, subjects))
        order = order[~np.concatenate(spoilt)[order]]
        columns = {name: series.gather(order) for name, series in columns.items()}
        rows = VisitRows(subjects[order], 0 * order, rows.shape, columns)
        for name, flag in own.firsts.items():
            dtype = polars_type(self._source.made[name])
            columns[name] = flag.values(columns, rows.subjects).cast(dtype)
        return rows

    def _draw(self, table: TableLayout, stage: Stage, rows: VisitRows, scope: str = "") -> Flags:
        """Adds the stage's columns to the rows, and gives those that had to be left blank."""
        spoilt = np.zeros(len(rows), np.bool_)
        earlier = table.occurrences.earlier if table.occurrences and scope else {}
        known = self._known  # `drawn` keeps `column`, so `self` in it would make a cycle

        def column(name: str) -> pl.Series:
            if name in earlier.values():
                return pl.repeat(None, len(rows), dtype=pl.Float64, eager=True)
            return known.column(name, rows, table.shares_visits)

        for number, group in enumerate(self._source.model.groups[table.name]):
            if group.stage == stage:
                noise = self._noise.within(f"{table.name} {number}{scope}")
                drawn = group.draw(column, rows, self._first, noise)
                rows.columns |= drawn.columns
                spoilt |= drawn.spoilt
                self.drawn.append((group, drawn))
        return spoilt
