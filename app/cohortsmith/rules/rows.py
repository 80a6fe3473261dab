"""The rows on which rules are found and checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cohortsmith.rules.columns import Flags, Numbers, Positions
from cohortsmith.rules.terms import FIRST, FRACTION, split_key


@dataclass(frozen=True)
class Rows:
    """Sorted by subject, then by visit. Both are counted from 0."""

    numbers: Mapping[str, Numbers]
    subjects: Positions
    visits: Positions
    _earlier: dict[str, Numbers] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.subjects)

    def __getitem__(self, name: str) -> Numbers:
        """A lag is the last value seen by then."""
        if name == FRACTION:
            return np.full(len(self), 0.5)
        column, when = split_key(name)
        if not when.isdigit() and when != FIRST:
            return self.numbers[column]
        if name not in self._earlier:
            table = self.spread(self.numbers[column])
            if when == FIRST:
                self._earlier[name] = table[0, self.subjects]
            else:
                for visit in range(1, len(table)):
                    np.copyto(table[visit], table[visit - 1], where=np.isnan(table[visit]))
                then = self.visits - int(when)
                self._earlier[name] = np.where(
                    then >= 0, table[then.clip(0), self.subjects], np.nan
                )
        return self._earlier[name]

    @cached_property
    def is_first(self) -> Flags:
        return np.diff(self.subjects, prepend=-1).astype(np.bool_)

    def spread(self, values: Numbers) -> Numbers:
        """[visits, subjects] from a value for each row."""
        table = np.full((self.visits.max(initial=0) + 1, self.subjects.max(initial=0) + 1), np.nan)
        table[self.visits, self.subjects] = values
        return table

    def count_subjects(self, rows: Flags) -> int:
        return int(np.count_nonzero(np.diff(self.subjects[rows], prepend=-1)))

    def keep(self, rows: Flags) -> "Rows":
        numbers = {name: values[rows] for name, values in self.numbers.items()}
        return Rows(numbers, self.subjects[rows], self.visits[rows])
