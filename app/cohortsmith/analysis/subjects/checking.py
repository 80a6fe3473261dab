"""Checks an upload against a model's covariates, and notes what its answers should warn of."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from cohortsmith.analysis.subjects.membership import FitRows, Membership
from cohortsmith.analysis.subjects.reading import Part, SubjectReader, SubjectTable, is_outside
from cohortsmith.errors import Faults, Notice, listing
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.study.panel import Flags

_AT_ONCE = 2**15
_ROWS_NAMED = 5
# A new sample's extremes pass the old one's by chance, and most of all in a small study.
_FAR, _MOST_FAR = 0.1, 0.2  # a share of the range, and of the subjects


@dataclass
class _Rows:
    """How many rows have some fault, and the first few with their cells."""

    count: int = 0
    numbers: list[int] = field(default_factory=list)
    cells: list[object] = field(default_factory=list)

    def add(self, chosen: Flags, part: Part, name: str) -> None:
        self.count += int(chosen.sum())
        first = np.flatnonzero(chosen)[: _ROWS_NAMED - len(self.numbers)]
        self.numbers += part.numbers[first].tolist()
        self.cells += part.cells[name].gather(first).cast(pl.String).to_list()

    def __str__(self) -> str:
        more = self.count - len(self.numbers)
        rest = f" and {more:,} more" if more else ""
        return f"row{'s' * (self.count > 1)} {listing(self.numbers)}{rest}"


class Subjects:
    """An upload that a model can answer for. `known` names the covariates that it gives.

    The others are measurements before treatment, which are simulated. They are `extrapolated` as a
    group if many of them lie well outside the fitted range.
    """

    def __init__(
        self, model: FittedModel, table: SubjectTable, fit_rows: FitRows | None, where: str
    ) -> None:
        self._model, layout, faults = model, model.layout, Faults("invalid_subjects")
        self.reader = reader = SubjectReader(layout, table)
        self.count, self.warnings = reader.count, list[Notice]()
        self.known = [name for name in layout.covariates if name in reader.columns]
        self._fields = [*layout.of(self.known), *reader.constants]
        self._check_columns(faults, where)
        faults.raise_any()
        self._membership = Membership(layout, reader, fit_rows) if fit_rows else None
        self.extrapolated = self._check_rows(faults, where)
        faults.raise_any()

    def values(self, part: Part) -> Numbers:
        """[covariates, subjects], with NaN for those that are not known."""
        values = np.full((len(self._model.layout.covariates), len(part)), np.nan)
        for name in self.known:
            values[self._model.layout.covariates.index(name)] = part.codes[name]
        return values

    def outside(self, part: Part, slack: float = 0.0) -> Flags:
        flags = [is_outside(field, part, slack) for field in self._fields]
        return np.asarray(np.any([np.zeros(len(part), np.bool_), *flags], 0))

    def in_fit(self, part: Part) -> pl.Series:
        if self._membership is None:
            return pl.repeat(None, len(part), dtype=pl.Boolean, eager=True)
        return self._membership.of(part)

    def _check_columns(self, faults: Faults, where: str) -> None:
        layout = self._model.layout
        measured = {each.field.name: each for each in layout.pre_treatment.measurements}
        needed = {name: name for name in layout.covariates if name not in measured}
        latest = {each.field.name: each.column for each in layout.pre_treatment.latest.values()}
        # g draws the latest first, so the rest can be drawn given them, but not the reverse.
        if any(name in self.known or layout.by_name[name].role == "modifier" for name in measured):
            needed |= latest
        elif latest:
            detail = (
                f"The subjects have no values of {listing(latest.values())} before treatment, so "
                "those are simulated from their other covariates. Add them for sharper answers."
            )
            self.warnings.append(Notice(code="baseline_simulated", detail=detail))
        for name, column in needed.items():
            if name not in self.known:
                what = f"no values of {name!r}" if name != column else f"no column {name!r}"
                cure = f"Add the column {column!r}" if name != column else "Add it"
                message = f"The subjects have {what}, which is a covariate of this model. {cure}."
                faults.add([where, "subjects", column], message)

    def _check_rows(self, faults: Faults, where: str) -> bool:
        unread, blank, beyond = (defaultdict[str, _Rows](_Rows) for _ in range(3))
        outside = far = in_fit = unsure = 0
        for part in self.reader.parts(_AT_ONCE):
            for name in self.known:
                absent, empty = np.isnan(part.codes[name]), part.cells[name].is_null().to_numpy()
                unread[name].add(absent & ~empty, part, name)
                blank[name].add(absent & empty, part, name)
            for each in self._fields:
                beyond[each.name].add(is_outside(each, part), part, each.name)
            outside += int(self.outside(part).sum())
            far += int(self.outside(part, _FAR).sum())
            marks = self.in_fit(part)
            in_fit, unsure = in_fit + int(marks.sum()), unsure + marks.null_count()
        layout, variables = self._model.layout, self._model.fitted.design.baseline
        for name in self.known:
            loc = [where, "subjects", self.reader.columns[name]]
            if unread[name].count:
                faults.add(loc, _unreadable(layout.by_name[name], unread[name]))
            if (
                blank[name].count
                and not variables[layout.covariates.index(name)].atoms.isnan().any()
            ):
                faults.add(
                    loc,
                    f"{name!r} is missing in {blank[name]}, but never was in the fit, so the model "
                    "says nothing of such subjects. Fill it in, or leave them out.",
                )
        self._warn(outside, {name: rows for name, rows in beyond.items() if rows.count})
        self._warn_of_fit(in_fit, unsure)
        return far > _MOST_FAR * self.count

    def _warn(self, outside: int, beyond: dict[str, _Rows]) -> None:
        if beyond:
            places = "; ".join(f"{name!r} in {rows}" for name, rows in list(beyond.items())[:3])
            detail = (
                f"{outside:,} of the {self.count:,} subjects lie outside the range that was "
                f"fitted, so their figures are extrapolated: {places}."
            )
            self.warnings.append(Notice(code="subjects_outside_range", detail=detail))
        if later := self._model.layout.visit_covariates:
            given = [self.reader.columns[name] for name in self.known]
            if ignored := [
                name for name in later if name in self.reader.names and name not in given
            ]:
                detail = (
                    f"The model draws {listing(ignored)} in the course of the study, so the "
                    "subjects' own values are not read."
                )
                self.warnings.append(Notice(code="not_at_baseline", detail=detail))

    def _warn_of_fit(self, in_fit: int, unsure: int) -> None:
        if in_fit:
            detail = (
                f"{in_fit:,} of the {self.count:,} subjects were in the fit, so their figures are "
                "not out of sample."
            )
            self.warnings.append(Notice(code="subjects_in_fit", detail=detail))
        if unsure:
            cause = (
                "too many subjects share their covariates"
                if self._membership
                else "its dataset is not here, or the version does not name it"
            )
            detail = f"It is not known whether {unsure:,} subject(s) were in the fit: {cause}."
            self.warnings.append(Notice(code="in_fit_unknown", detail=detail))


def _unreadable(field: CohortField, rows: _Rows) -> str:
    found = f"{field.name!r} is {listing(dict.fromkeys(rows.cells))} in {rows}"
    if field.levels is not None:
        return (
            f"{found}, a level that the fit never saw. Its levels are {listing(field.levels)}. "
            "Recode those subjects, or leave them out."
        )
    kind = "a date" if field.type == "date" else "a number"
    return f"{found}, which is not {kind}. Correct it, or upload with it in `missing`."
