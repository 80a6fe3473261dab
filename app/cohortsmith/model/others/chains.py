"""The chains that draw other columns, and what they read."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cohortsmith.frengression.data.variable import Kind, Variable, features
from cohortsmith.frengression.past.chain import Chain
from cohortsmith.model.field import Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.rules.columns import Positions

# A column, and which of a subject's values: that "now", the latest "before" now or the "earliest"
# of those, the "first" or the "last".
Input = tuple[str, str]
VISIT, LAST_VISIT = ("", "now"), ("", "last")


@dataclass(frozen=True)
class OtherChain:
    """Draws `columns` given the `inputs`, which `seen` describes. Gaps may start at `origins`.

    A model has one for each subject's columns, and with visits one for the first and one for all
    later visits.
    """

    columns: tuple[str, ...]
    inputs: tuple[Input, ...]
    seen: tuple[Variable, ...]
    origins: tuple[Input, ...]
    chain: Chain

    def context(self, values: Tensor) -> Tensor:
        return features(self.seen, values)


class Courses:
    """Subjects' codes as [visits, subjects], blank where they have no row."""

    def __init__(
        self,
        layout: CohortLayout,
        codes: Mapping[str, Numbers],
        subjects: Positions,
        visits: Positions,
    ) -> None:
        self._layout, self._codes, self._subjects, self._visits = layout, codes, subjects, visits
        self.count = int(subjects[-1]) + 1
        self._tables: dict[str, Numbers] = {"": self._spread(visits.astype(np.float64))}

    def _spread(self, values: Numbers) -> Numbers:
        table = np.full((len(self._layout.schedule), self.count), np.nan)
        table[self._visits, self._subjects] = values
        return table

    def table(self, name: str) -> Numbers:
        """A column that is the same at every visit has one row."""
        if name not in self._tables:
            self._tables[name] = table = self._spread(self._codes[name])
            if not self._layout.varies(name):
                self._tables[name] = np.fmax.reduce(table, keepdims=True)
        return self._tables[name]

    def add(self, name: str) -> Numbers:
        """A blank table for a column that is yet to be drawn."""
        visits = len(self._layout.schedule) if self._layout.varies(name) else 1
        self._tables[name] = np.full((visits, self.count), np.nan)
        return self._tables[name]

    def at(self, name: str, visit: int) -> Numbers:
        table = self.table(name)
        return np.asarray(table[min(visit, len(table) - 1)]) if visit >= 0 else table[0] * np.nan

    def seen_at(self, visit: int) -> Positions:
        return np.flatnonzero(~np.isnan(self._tables[""][visit]))

    def rows(self, name: str) -> Numbers:
        table = self.table(name)
        return np.asarray(table[self._visits.clip(max=len(table) - 1), self._subjects])

    def values(self, inputs: tuple[Input, ...], visit: int, subjects: Positions) -> Tensor:
        """[subjects, inputs]."""
        columns = [self._value(name, which, visit)[subjects] for name, which in inputs]
        return torch.from_numpy(np.reshape(columns, (len(inputs), len(subjects))).T)

    def _value(self, name: str, which: str, visit: int) -> Numbers:
        table = self.table(name)
        if which == "now" or len(table) == 1:
            return self.at(name, visit)
        table = table[:visit] if which in ("before", "earliest") else table
        table = table if which in ("first", "earliest") else table[::-1]
        return np.asarray(table[(~np.isnan(table)).argmax(0), np.arange(self.count)])


def kind_of_input(layout: CohortLayout, read: Input) -> Kind:
    if read == VISIT:
        return "ordinal"
    field = layout.by_name.get(read[0])
    return "numeric" if field is None or field.levels is None else "nominal"
