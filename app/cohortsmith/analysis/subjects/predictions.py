"""Each uploaded subject's outcomes under each intervention, as a table that streams."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import polars as pl
import pyarrow as pa
import torch

from cohortsmith.analysis.common import Entry, chosen_entries, wanted_by
from cohortsmith.analysis.integration import joined
from cohortsmith.analysis.statistics import weighted_quantiles
from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.analysis.subjects.paths import Paths, SubjectPaths
from cohortsmith.analysis.subjects.reading import Part
from cohortsmith.errors import Faults, Notice
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.sampling.columns import mean_column, own_column
from cohortsmith.model.sampling.regime import Regime
from cohortsmith.spec.base import level_text
from cohortsmith.spec.queries import Intervention, PredictionsRequest
from cohortsmith.tables.attributes import Attributes
from cohortsmith.tables.writing.contents import Contents, OutputColumn, Title

_MEAN, _WEIGHT = "mean", "weight"
_AT_ONCE = 2**16
_OUTSIDE = Notice(code="extrapolated", detail="An intervention lies outside the data.")


@dataclass(frozen=True)
class _Figure:
    """One column: an outcome's mean, weight or quantile under one intervention."""

    field: CohortField
    arm: str
    kind: str | float

    @property
    def column(self) -> OutputColumn:
        mean = mean_column(self.field, self.arm)
        if self.kind == _MEAN:
            return mean
        ending = _WEIGHT if self.kind == _WEIGHT else f"q{self.kind}"
        what = "Chance of a value" if self.kind == _WEIGHT else f"Quantile {self.kind}"
        label = str(mean.attributes.label).replace("Mean", what, 1)
        own = own_column(self.field, 0) if self._is_level else mean
        attributes = own.attributes.model_copy(update={"label": label})
        return replace(own, name=f"{self.field.name}_{self.arm}_{ending}", attributes=attributes)

    @property
    def _is_level(self) -> bool:
        return isinstance(self.kind, float) and self.field.levels is not None

    def array(self, values: Numbers) -> pa.Array:
        return self.field.decode(values) if self._is_level else pa.array(values, from_pandas=True)


class Predictions:
    """A checked request. `times` has one entry, None, where the study has one time point."""

    def __init__(
        self, model: FittedModel, subjects: Subjects, request: PredictionsRequest, where: str
    ) -> None:
        layout, faults = model.layout, Faults("invalid_request")
        self._subjects, self._quantiles = subjects, list(dict.fromkeys(request.quantiles))
        self._entries = chosen_entries(model, request, layout.responses, faults, where)
        self._regimes = {
            name: Regime.check(layout, each, faults, where, "potential_outcomes", name)
            for name, each in (request.potential_outcomes or _arms(layout, faults, where)).items()
        }
        fields = [
            f for f in layout.of(layout.responses) if any(e.field is f for e in self._entries)
        ]
        if self._quantiles and fields and all(field.role == "status" for field in fields):
            message = "`quantiles` are of a measured outcome. For an event, give `times`."
            faults.add([where, "quantiles"], message)
        self._figures = [
            _Figure(field, arm, kind)
            for field in fields
            for arm in self._regimes
            for kind in self._kinds(layout, field)
        ]
        names = [figure.column.name for figure in self._figures]
        if twice := [name for name in names if names.count(name) > 1]:
            message = f"Two columns would be named {twice[0]!r}. Rename an intervention."
            faults.add([where, "potential_outcomes"], message)
        faults.raise_any()
        timed = [entry.time for entry in self._entries if entry.time is not None]
        self.times: list[float | str | None] = list(dict.fromkeys(timed)) or [None]
        self._paths = SubjectPaths(model, subjects, wanted_by(self._entries, request))
        self.warnings = list(subjects.warnings)
        self._id_label = next((f.attributes.label for f in layout.with_role("subject")), None)
        self._batches = (self._batch(*each) for each in self._paths.parts())
        self._first = next(self._batches)  # which finds whether an intervention is outside

    def _kinds(self, layout: CohortLayout, field: CohortField) -> list[str | float]:
        if field.role == "status":
            return [_MEAN]
        may_lack = (layout.event and layout.visit) or field.name in layout.rules.changed
        return [_MEAN, *([_WEIGHT] if may_lack else []), *self._quantiles]

    def batches(self) -> Iterator[pa.RecordBatch]:
        return chain([self._first], self._batches)

    def contents(self, title: Title) -> Contents:
        known = {figure.column.name: figure.column for figure in self._figures}
        plain = Contents.of_batch(title, self._first.slice(0, len(self.times))).columns
        columns = [known.get(column.name, column) for column in plain]
        columns[0] = replace(columns[0], values=[self._subjects.reader.rows])
        if self._subjects.reader.subject:
            label = Attributes(label=self._id_label)
            columns[1] = OutputColumn(columns[1].name, label, self._widest_ids(), "nominal")
        return Contents(title, columns, self._subjects.count * len(self.times))

    def _widest_ids(self) -> list[int | float | str]:
        found = []
        for part in self._subjects.reader.parts(_AT_ONCE):
            if part.ids is not None and len(ids := part.ids.drop_nulls()):
                sizes = ids.str.len_bytes() if ids.dtype == pl.String else ids.to_physical().abs()
                found.append(ids[sizes.arg_max() or 0])
        return [each for each in found if isinstance(each, int | float | str)]

    def _batch(self, block: int, part: Part) -> pa.RecordBatch:
        tables = {(f.field.name, f.arm, f.kind): self._blank(part) for f in self._figures}
        outside = self._subjects.outside(part)
        for arm, regime in self._regimes.items():
            paths = self._paths.follow(block, part, regime)
            if paths.outside and _OUTSIDE not in self.warnings:
                self.warnings.append(_OUTSIDE)
            outside |= paths.outside and regime.is_fixed
            for entry in self._entries:
                when = slice(None) if entry.time is None else self.times.index(entry.time)
                for kind, values in self._figures_of(entry, paths, len(part)).items():
                    if (table := tables.get((entry.field.name, arm, kind))) is not None:
                        table[when] = values
        rows = np.arange(len(part)).repeat(len(self.times))
        figures = {
            each.column.name: each.array(tables[each.field.name, each.arm, each.kind].T.ravel())
            for each in self._figures
        }
        marks = {
            "in_fit": self._subjects.in_fit(part).gather(rows).to_arrow(),
            "extrapolated": pa.array(outside[rows]),
        }
        columns = {"row": pa.array(part.numbers[rows])}
        rest = self._time_column(len(part)) | figures | marks
        if part.ids is not None:
            ids, name = part.ids.gather(rows), part.ids.name
            name += "_id" * (name in columns | rest)
            columns[name] = (
                ids.to_arrow().cast(pa.string()) if ids.dtype == pl.String else ids.to_arrow()
            )
        return pa.record_batch(columns | rest)

    def _blank(self, part: Part) -> Numbers:
        return np.full((len(self.times), len(part)), np.nan)

    def _time_column(self, subjects: int) -> dict[str, pa.Array]:
        times = [time for time in self.times if time is not None]
        if any(isinstance(time, str) for time in times):
            return {"time": pa.array(list(map(level_text, times)) * subjects)}
        return {"time": pa.array(times * subjects, pa.float64())} if times else {}

    def _figures_of(self, entry: Entry, paths: Paths, count: int) -> dict[str | float, Numbers]:
        """Each has a value for each subject."""

        def by_subject(values: Numbers) -> Numbers:
            return values.reshape(-1, count).T

        if entry.key is None:
            cells = self._paths.ticks[1:] <= entry.tick
            risks = torch.stack([torch.cat(each.subjects)[cells].sum(0) for each in paths.tallies])
            return {_MEAN: by_subject(risks.numpy()).mean(1).clip(0, 1)}
        law = joined([tally.outcomes[entry.key] for tally in paths.tallies])
        weights = by_subject(law.weights)
        total = np.where(weights.any(1), weights.sum(1), np.nan)
        found: dict[str | float, Numbers] = {
            _MEAN: (by_subject(law.means) * weights).sum(1) / total,
            _WEIGHT: weights.mean(1),
        }
        if not self._quantiles:
            return found
        if law.levels is None:
            draws = by_subject(law.spread)
            shares = by_subject(np.broadcast_to(law.weights[:, :, None], law.spread.shape))
        else:
            shares = law.spread.sum((0, 1)).reshape(len(law.levels), -1, count).sum(1).T
            draws = np.broadcast_to(law.levels, shares.shape)
        quantiles = weighted_quantiles(draws, shares, np.array(self._quantiles))
        quantiles[np.isnan(total)] = np.nan
        return found | dict(zip(self._quantiles, quantiles.T, strict=True))


def _arms(layout: CohortLayout, faults: Faults, where: str) -> dict[str, Intervention]:
    """Each arm, named by its level."""
    fields = layout.of(layout.treatments)
    if len(fields) == 1 and fields[0].levels:
        return {level_text(level): {fields[0].name: level} for level in fields[0].levels}
    example = {"treated": dict.fromkeys(layout.treatments, "...")}
    faults.add(
        [where, "potential_outcomes"],
        f"A dose, or several treatments, has no default. Give `potential_outcomes` as {example}.",
    )
    return {}
