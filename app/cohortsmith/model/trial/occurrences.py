"""Prepares a table in which a subject has any number of rows, such as one of adverse events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cohortsmith.errors import InvalidError, Notice
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.linked.known import COHORT, VisitRows
from cohortsmith.model.linked.occurrences import Arms, Occurrences, as_numbers, first_rows
from cohortsmith.model.linked.stored import TableLayout
from cohortsmith.model.rules.columns import is_partial_date
from cohortsmith.model.study.attributes import with_attributes
from cohortsmith.model.trial import firsts, hierarchy
from cohortsmith.model.trial.first_event import find_first_event, rules_of
from cohortsmith.model.trial.grouping import (
    Catalogue,
    GroupMaker,
    PreparedGroup,
    in_groups,
    plain_field,
)
from cohortsmith.model.trial.hierarchy import Hierarchy
from cohortsmith.model.trial.levels import Levels
from cohortsmith.model.trial.names import Names, Place
from cohortsmith.model.trial.unstacking import WideTable
from cohortsmith.rules.columns import FEWEST_SHARING, Positions
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import call
from cohortsmith.spec.expression import Name
from cohortsmith.tables.columns import Column, sorted_levels

_MOSTLY_AFTER, _MOSTLY_BEFORE = 0.75, 0.9  # of the rows: some began before treatment, or are late
_LEAST_CORRELATION = 0.2  # of a duration with the time of a subject's last row
_MOST_READ_TERMS = 60
_MOST_EARLIER = 12


@dataclass
class OccurrenceMaker:
    catalogue: Catalogue
    table: TableLayout
    wide: WideTable
    levels: Levels
    names: Names

    def make(self) -> list[PreparedGroup]:
        catalogue, table, wide, rows = self.catalogue, self.table, self.wide, self.wide.rows
        time = self.names.of(Place(table.name, str(wide.table.spec.occurs)))
        made = VisitRows(rows.subjects, rows.visits, rows.shape)
        maker = GroupMaker(catalogue, table, made, self.wide.numbers, by_visit=False)
        ((clock, _),) = maker.resolve({time: (wide.described[time], rows.columns[time])})
        if clock.role != "other":
            message = (
                f"{wide.table.spec.occurs!r} has too few different times. Name another column."
            )
            raise InvalidError.at("invalid_study", ["body", "study", "occurs"], message)
        times = as_numbers(clock, rows.columns[time])
        table.occurrences = own = Occurrences(time=time, arms=self._arms())
        bounds = self._find_time_at_risk(own, clock, times)
        groups = [self._count(own), *self._of_subjects(made)]
        rest = {n: s for n, s in rows.columns.items() if n not in made.columns and n != time}
        hierarchies = self._find_terms(own, rest, times)
        coded = {name: series for each in hierarchies for name, series in each.columns.items()}
        rest = {n: s for n, s in rest.items() if n not in coded and n not in own.firsts}
        parts = in_groups([[name] for name in (time, *rest)])
        if catalogue.study.rules.find:
            beside = {name: rest[name] for name in parts[0][1:]}
            own.event = find_first_event(catalogue, clock, times, rows.subjects, coded, beside)
        order = self._order(own, coded | rest, times)
        made.columns = {name: each.gather(order) for name, each in (made.columns | coded).items()}
        needed = [*self._fit_terms(own, hierarchies, order), *bounds, *filter(None, [own.at_risk])]
        added, flags = [rule for rule in bounds.values() if rule], {}
        if event := own.event:
            event.is_first = self.names.unused(f"is first in {table.name}")
            event.has_term = self.names.unused(f"counts in {table.name}")
            flags = event.flags(catalogue.known.of_subjects, made.columns, rows.subjects)
            needed, added = [*needed, event.time, event.status], added + rules_of(event, time)
        maker = GroupMaker(catalogue, table, made, wide.numbers[order], by_visit=False)
        first, *later = (
            {name: (wide.described[name], rows.columns[name].gather(order)) for name in names}
            for names in parts
        )
        drawn = maker.resolve(first)
        unruled = [*self._earlier(own, drawn), *((plain_field(n, s), s) for n, s in flags.items())]
        groups.append(maker.make("occurrences", drawn, needed, unruled, added))
        return groups + [maker.make("occurrences", maker.resolve(each), needed) for each in later]

    def _order(
        self, own: Occurrences, columns: Mapping[str, pl.Series], times: Numbers
    ) -> Positions:
        """Any event first, and a subject's other rows at random, so that they are alike."""
        subjects = self.wide.rows.subjects
        ranks = np.random.default_rng(0).random(len(subjects))
        if own.event:
            counted = np.flatnonzero(own.event.counted(columns, len(subjects)))
            counted = counted[np.lexsort((ranks[counted], times[counted]))]
            ranks[counted[np.unique(subjects[counted], return_index=True)[1]]] = -1
        return np.lexsort((ranks, subjects))

    def _arms(self) -> Arms:
        known, name = self.catalogue.known, self.catalogue.study.treatments[0]
        field = self.catalogue.fields[name]
        name = name if name in known.of_subjects else self.catalogue.last[name]
        if field.levels is not None:
            return Arms(treatment=name, levels=field.levels)
        doses = known.of_subjects[name].cast(pl.Float64).drop_nulls().to_numpy()
        return Arms(treatment=name, edges=np.unique(np.quantile(doses, [1 / 3, 2 / 3])).tolist())

    def _find_time_at_risk(
        self, own: Occurrences, clock: CohortField, times: Numbers
    ) -> dict[str, Rule | None]:
        """The subject's columns that times mostly lie between, with a rule if they always do."""
        catalogue, subjects, timed = self.catalogue, self.wide.rows.subjects, ~np.isnan(times)
        gaps = {
            name: (as_numbers(field, catalogue.known.of_subjects[name])[subjects] - times)[timed]
            for name in catalogue.readable
            if catalogue.makers[name] == COHORT and name in catalogue.known.of_subjects
            if (field := catalogue.fields[name]).levels is None
            if (field.type == "date") == (clock.type == "date")
        }
        if clock.type != "date":
            gaps = {n: g for n, g in gaps.items() if _grows_with(g + times[timed], times[timed])}
        ends = [name for name, gap in gaps.items() if (gap >= 0).mean() >= _MOSTLY_BEFORE]
        starts = [name for name, gap in gaps.items() if (gap <= 0).mean() >= _MOSTLY_AFTER]
        end = min(ends, key=lambda n: ((gaps[n] < 0).any(), np.nanmean(gaps[n])), default=None)
        starts = [name for name in starts if name != end and clock.type == "date"]
        start = max(starts, key=lambda name: float(np.nanmedian(gaps[name])), default=None)
        if start and end:
            own.start, own.end = catalogue.fields[start], catalogue.fields[end]
            own.at_risk = name = self.names.unused(f"days at risk in {self.table.name}")
            catalogue.known.of_subjects |= (days := own.time_at_risk(catalogue.known.of_subjects))
            catalogue.note(name, days[name], self.table.name)
        elif end and clock.type != "date":
            own.at_risk = end
        found: dict[str, Rule | None] = dict.fromkeys(filter(None, (start, end)))
        for name in found:
            sign = 1 if name == end else -1
            low, high = (own.time, name)[::sign]
            if not (
                (sign * gaps[name] < 0).any()
                or any(map(is_partial_date, (clock, catalogue.fields[name])))
            ):
                test = call("<=", Name(low), Name(high))
                found[name] = Rule.of("order", test, f"{low} is never after {high}.")
        return found

    def _count(self, own: Occurrences) -> PreparedGroup:
        table, count = self.table, self.catalogue.known.count
        counts = pl.Series(np.bincount(self.wide.rows.subjects, minlength=count))
        table.count = name = self.names.unused(f"rows in {table.name}")
        table.most_rows = int(counts.to_numpy().max())
        everyone = VisitRows.where(np.ones((count, 1), np.bool_))
        maker = GroupMaker(self.catalogue, table, everyone, np.arange(count), by_visit=False)
        column = Column(name=name, type="integer", dtype="int64", missing=0)
        return maker.make(
            "rows", maker.resolve({name: (column, counts)}), [*filter(None, [own.at_risk])]
        )

    def _of_subjects(self, made: VisitRows) -> list[PreparedGroup]:
        wide, rows = self.wide, self.wide.rows
        names = [
            name for name in rows.columns if wide.places[name].column in self.levels.of_subject
        ]
        first = first_rows(rows.subjects) < 0
        having = VisitRows(rows.subjects[first], rows.visits[first], rows.shape)
        maker = GroupMaker(
            self.catalogue, self.table, having, self.wide.numbers[first], by_visit=False
        )
        groups = [
            maker.make(
                "subjects",
                maker.resolve({n: (wide.described[n], rows.columns[n].filter(first)) for n in own}),
            )
            for own in in_groups([[name] for name in names])
        ]
        made.columns |= {
            name: series.gather(first.cumsum() - 1) for name, series in having.columns.items()
        }
        return groups

    def _find_terms(
        self, own: Occurrences, columns: Mapping[str, pl.Series], times: Numbers
    ) -> list[Hierarchy]:
        """It notes the flags of first occurrences too, which may be of each term."""
        study, subjects = self.catalogue.study, self.wide.rows.subjects
        free = {
            name: series
            for name, series in columns.items()
            if self.wide.described[name].type != "date"
            and name not in (*study.rules.ignore, *study.types)
        }
        found = list(hierarchy.find_hierarchies(free, subjects))
        if study.rules.find:
            coded = [name for each in found for name in each.columns]
            terms = [tier[0] for each in found for tier in each.tiers]
            own.firsts = firsts.find_firsts(free, coded, terms, subjects, times)
        self._note({name: columns[name] for name in own.firsts})
        self.table.rules += [firsts.summary_of(name, flag) for name, flag in own.firsts.items()]
        return found

    def _fit_terms(
        self, own: Occurrences, hierarchies: Sequence[Hierarchy], order: Positions
    ) -> list[str]:
        """Names the broadest and the finest of each that the rows' other columns can read."""
        catalogue, known, read = self.catalogue, self.catalogue.known.of_subjects, []
        subjects = self.wide.rows.subjects
        binary = {
            name: known[name]
            for name, field in catalogue.fields.items()
            if name in catalogue.early and name in known and field.type == "binary"
            if catalogue.study.rules.find
        }
        for each in hierarchies:
            found = replace(each, columns={n: s.gather(order) for n, s in each.columns.items()})
            terms = hierarchy.fit_terms(found, subjects, own.strata(known, subjects), binary)
            own.terms.append(terms)
            self.table.rules += hierarchy.summaries_of(found, terms)
            self.table.pooled |= found.pooled
            self._note(found.columns)
            catalogue.warnings += _pooling_warnings(found)
            few = [t[0] for t in found.tiers if found.columns[t[0]].n_unique() <= _MOST_READ_TERMS]
            read += few[:1] + few[-1:]
        return read

    def _note(self, columns: Mapping[str, pl.Series]) -> None:
        for name, series in columns.items():
            column, levels = self.wide.described[name], sorted_levels(series)
            codes = [float(position) for position in range(len(levels))]
            field = CohortField(
                name=name,
                role="other",
                type="categorical",
                dtype=column.dtype,
                levels=levels,
                codes=codes,
            )
            self.catalogue.fields[name] = field = with_attributes(field, column)
            self.table.terms.append(field)

    def _earlier(
        self, own: Occurrences, drawn: Sequence[tuple[CohortField, pl.Series]]
    ) -> list[tuple[CohortField, pl.Series]]:
        """So that one subject's rows are alike: mild or severe, early or late."""
        usable = [(f, s) for f, s in drawn if f.role == "other" and f.type != "date"]
        usable.sort(key=lambda each: each[1].unique_counts().to_numpy().max())
        fields = [field for field, _ in usable[:_MOST_EARLIER]]
        own.earlier = {field.name: self.names.unused(f"earlier {field.name}") for field in fields}
        columns = own.with_earlier(
            {f.name: s for f, s in usable}, first_rows(self.wide.rows.subjects)
        )
        known = [
            f.model_copy(update={"name": own.earlier[f.name], "role": "covariate"}) for f in fields
        ]
        return [(field, columns[field.name]) for field in known]


def _grows_with(durations: Numbers, times: Numbers) -> bool:
    both = ~np.isnan(durations)
    if both.sum() < FEWEST_SHARING or not (np.ptp(durations[both]) and np.ptp(times[both])):
        return False
    return bool(np.corrcoef(durations[both], times[both])[0, 1] > _LEAST_CORRELATION)


def _pooling_warnings(found: Hierarchy) -> list[Notice]:
    counts = [
        f"{found.pooled[tier[0]]:,} in {tier[0]!r}"
        for tier in found.tiers
        if tier[0] in found.pooled
    ]
    detail = (
        f"Terms that fewer than {FEWEST_SHARING} subjects share are pooled within their parent, in "
        f"so many rows: {', '.join(counts)}."
    )
    return [Notice(code="levels_pooled", detail=detail)] * bool(counts)
