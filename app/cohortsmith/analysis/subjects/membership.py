"""Recognises the subjects whom a version was fitted to, for whom no prediction is out of sample."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from cohortsmith.analysis.subjects.reading import Part, SubjectReader, SubjectTable
from cohortsmith.model.layout import CohortLayout
from cohortsmith.tables.written import as_text

_MOST_TWINS = 0.05  # with more, a stranger's covariates would too often be somebody's in the fit
_AGREEING = 0.9  # of those whose ids are the fit's; strangers who reuse its ids agree less often
_AT_ONCE = 2**16


@dataclass(frozen=True)
class FitRows:
    """The rows that a fit used. `are_these` if the upload is that file, and all were used."""

    frame: pl.DataFrame
    are_these: bool = False


class _Keys:
    """The fit's subjects, known by some columns and perhaps their ids."""

    def __init__(self, names: list[str], parts: list[Part], *, by_id: bool) -> None:
        self._names, self._by_id = names, by_id
        keys = pl.concat(map(self._of, parts))
        self.are_telling = keys.is_duplicated().sum() <= _MOST_TWINS * len(keys)
        self._keys = keys.implode()

    def has(self, part: Part) -> pl.Series:
        return self._of(part).is_in(self._keys)

    def _of(self, part: Part) -> pl.Series:
        # In single precision, as some formats store them. Adding 0 makes -0.0 hash as 0.0.
        with np.errstate(over="ignore"):
            columns = [pl.Series(part.codes[name].astype(np.float32) + 0) for name in self._names]
        if self._by_id and part.ids is not None:
            columns.append(as_text(part.ids).str.strip_suffix(".0"))
        columns = columns or [pl.zeros(len(part), eager=True)]
        return pl.DataFrame({str(k): column for k, column in enumerate(columns)}).hash_rows()


class Membership:
    """A subject was in the fit if their covariates are someone's there, and so is any id.

    Where a stranger's might well be too, their treatment and outcomes must also be.
    """

    def __init__(self, layout: CohortLayout, reader: SubjectReader, rows: FitRows) -> None:
        fitted = SubjectReader(layout, SubjectTable.of(rows.frame))
        shared, parts = reader.columns.keys() & fitted.columns.keys(), list(fitted.parts(_AT_ONCE))
        names = [name for name in layout.covariates if name in shared]
        by_id = bool(reader.subject and fitted.subject)
        self._alike = _Keys(names, parts, by_id=by_id)
        self._is_sure = rows.are_these or _Keys(names, parts, by_id=False).are_telling
        if by_id and not self._is_sure:
            ids, same_id, same = _Keys([], parts, by_id=True), 0, 0
            for part in reader.parts(_AT_ONCE):
                same_id += int(ids.has(part).sum())
                same += int(self._alike.has(part).sum())
            self._is_sure = same >= _AGREEING * same_id
        results = [name for name in reader.results if name in shared]
        self._in_full = _Keys([*names, *results], parts, by_id=False)

    def of(self, part: Part) -> pl.Series:
        """Null where it cannot be told."""
        alike = self._alike.has(part)
        if self._is_sure:
            return alike
        return alike.set(alike & ~(self._in_full.has(part) & self._in_full.are_telling), None)
