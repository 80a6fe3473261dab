"""Finds the columns that one table repeats from another, such as a subject's age or arm."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import polars as pl

from cohortsmith.errors import Notice
from cohortsmith.model.linked.known import as_text, gathered
from cohortsmith.model.trial.levels import Levels
from cohortsmith.model.trial.names import Names, Place
from cohortsmith.model.trial.reading import RealTable
from cohortsmith.rules.columns import FEWEST_SHARING, Flags

_MOST_SLIPS = 0.05  # of the subjects who have other than the commonest value
_FEW_SLIPS = 3


def by_subject(table: RealTable, column: str, count: int) -> pl.Series:
    """For each of the trial's subjects, blank for those who have no row."""
    panel, places = table.panel, np.full(count, -1)
    places[panel.keys[panel.is_first]] = np.flatnonzero(panel.is_first)
    return gathered(table.frame[column], places)


class Copies:
    """`values` has each subject-level column that is no copy, for all the trial's subjects."""

    def __init__(
        self, tables: Sequence[RealTable], levels: Mapping[str, Levels], names: Names, count: int
    ) -> None:
        self._tables, self._levels, self._names = tables, levels, names
        self._has_row = {t.name: np.isin(np.arange(count), t.panel.keys) for t in tables}
        self.values = {
            Place(table.name, column): by_subject(table, column, count)
            for table in tables
            for column in levels[table.name].of_subject
        }

    def find_by_name(self, warnings: list[Notice]) -> None:
        """A few disagreements are slips. With more, the columns only share their name."""
        main = self._tables[0].name
        for position, table in enumerate(self._tables[1:], 1):
            for column in self._candidates(table):
                earlier = (Place(each.name, column) for each in self._tables[:position])
                for source in (each for each in earlier if each in self.values):
                    if source.table != main and not _is_telling(table, column):
                        continue
                    differing, compared = self._compare(table, column, source)
                    count = len(np.unique(table.panel.keys[differing]))
                    unusual = _unusual(table.keep(compared), column) if compared.any() else 0
                    is_copy = count <= max(min(_FEW_SLIPS, unusual / 4), _MOST_SLIPS * unusual)
                    # A constant of each table, such as its own name, is meant to differ.
                    is_own = not unusual and self.values[source].n_unique() == 1
                    is_plain = column in self._levels[table.name].of_subject and not is_own
                    if count and (is_copy or (is_plain and source.table == main)):
                        warnings.append(_disagreement(table, column, source, differing, is_copy))
                    if is_copy and compared.any():
                        self._note(table, column, source)
                        break

    def find_by_value(self, causal: Collection[Place]) -> None:
        """Those that the fit's own table has under another name, as `TRTP` is `TRT01P`."""
        sources = [place for place in self.values if place.table == self._tables[0].name]
        texts = {p: as_text(self.values[p]) for p in sorted(sources, key=lambda p: p not in causal)}
        for table in self._tables[1:]:
            for column in list(self._levels[table.name].of_subject):
                if (place := Place(table.name, column)) in causal or not _is_telling(table, column):
                    continue
                own = as_text(self.values[place])
                compared = own.is_not_null() | pl.Series(self._has_row[table.name])
                same = (
                    source
                    for source, text in texts.items()
                    if self.values[source].dtype.is_numeric()
                    == self.values[place].dtype.is_numeric()
                    if not (text.ne_missing(own) & compared).any()
                )
                if source := next(same, None):
                    self._note(table, column, source)

    def _candidates(self, table: RealTable) -> list[str]:
        levels, spec = self._levels[table.name], table.spec
        own = (spec.occurs, spec.stacked.value if spec.stacked else None)
        return [c for c in (*levels.of_subject, *levels.of_visit, *levels.of_row) if c not in own]

    def _compare(self, table: RealTable, column: str, source: Place) -> tuple[Flags, Flags]:
        """The rows that differ, and those whose subject the source's table has."""
        keys = table.panel.keys
        compared = self._has_row[source.table][keys]
        theirs, own = self.values[source].gather(keys), table.frame[column]
        return as_text(own).ne_missing(as_text(theirs)).to_numpy() & compared, compared

    def _note(self, table: RealTable, column: str, source: Place) -> None:
        place, levels = Place(table.name, column), self._levels[table.name]
        copies = self._names.copies
        copies |= {each: source for each in (place, *copies) if copies.get(each, place) == place}
        for listed in (levels.of_subject, levels.of_visit, levels.of_row):
            listed[:] = [each for each in listed if each != column]
        own, theirs = self.values.pop(place, None), self.values[source]
        if own is not None and own.dtype == theirs.dtype:
            self.values[source] = theirs.zip_with(pl.Series(self._has_row[source.table]), own)


def _unusual(table: RealTable, column: str) -> int:
    """How many subjects have other than the commonest value."""
    own = table.frame[column].filter(table.panel.is_first)
    return len(own) - int(own.unique_counts().to_numpy().max())


def _is_telling(table: RealTable, column: str) -> bool:
    """Columns that hardly vary agree by chance."""
    return _unusual(table, column) >= FEWEST_SHARING


def _disagreement(
    table: RealTable, column: str, source: Place, rows: Flags, is_copy: bool
) -> Notice:
    then = (
        f"Samples repeat that of {source.table!r}."
        if is_copy
        else "They are taken to be different columns, so samples will not agree either."
    )
    detail = (
        f"In the table {table.name!r}: {column!r} disagrees with {source.table!r} in "
        f"{rows.sum():,} of {len(rows):,} row(s): {table.panel.rows_named(rows)}. {then}"
    )
    return Notice(code="copy_disagrees", detail=detail)
