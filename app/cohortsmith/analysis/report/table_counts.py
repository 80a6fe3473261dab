"""Counts a table's rows by subject, and by level or bin. Figures and scores are made of these."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from cohortsmith.analysis.report.measures import FEWEST
from cohortsmith.analysis.report.pictures import OTHER, bin_edges, shown_edges
from cohortsmith.analysis.report.schema import Source
from cohortsmith.analysis.report.subjects import Positions
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.linked.known import as_text, plain
from cohortsmith.model.trial.reading import parameter_names
from cohortsmith.spec.tables import LinkedTable
from cohortsmith.tables.columns import Column
from cohortsmith.tables.date_forms import read_dates

_MOST_LEVELS = 40  # the commonest


@dataclass(frozen=True)
class TableSample:
    """`subjects` has each row's place among the `count` subjects, some of whom may have none."""

    frame: pl.DataFrame
    subjects: Positions
    count: int

    def keep(self, rows: pl.Series) -> "TableSample":
        return TableSample(self.frame.filter(rows), self.subjects[rows.to_numpy()], self.count)


Samples = Mapping[Source, TableSample]


@dataclass(frozen=True)
class Counts:
    """Each of `rows` is [subjects, cells]. Cells are `levels` or bins, and the last is blank."""

    column: str
    parameter: str | None
    levels: list[str] | None
    edges: list[float] | list[str] | None
    rows: dict[Source, Numbers]

    @property
    def holders(self) -> int:
        """The real subjects who have a value."""
        return int(self.rows["real"][:, :-1].any(1).sum())


def count_table(
    spec: LinkedTable, columns: Mapping[str, Column], samples: Samples
) -> Iterator[Counts]:
    """Each column that varies, and each parameter's values."""
    value = spec.stacked.value if spec.stacked else None
    found = []
    for name in samples["synthetic"].frame.columns:
        if (
            name in columns
            and name not in (spec.subject, value)
            and columns[name].type != "constant"
        ):
            found.append(_count(columns[name], None, samples))
    if spec.stacked and spec.stacked.value in samples["synthetic"].frame:
        names = {s: parameter_names(each.frame, spec.stacked.by) for s, each in samples.items()}
        narrow = {
            s: TableSample(v.frame[[str(value)]], v.subjects, v.count) for s, v in samples.items()
        }
        for parameter in names["real"].unique(maintain_order=True):
            own = {s: each.keep(names[s] == parameter) for s, each in narrow.items()}
            found.append(_count(columns[str(value)], parameter, own))
    return (each for each in found if each and each.holders >= FEWEST)


def _count(column: Column, parameter: str | None, samples: Samples) -> Counts | None:
    values = {source: plain(each.frame[column.name]) for source, each in samples.items()}
    is_numeric = all(each.dtype.is_numeric() for each in values.values())
    if column.type == "date" or (column.type in ("continuous", "integer") and is_numeric):
        field, numbers = _as_numbers(column, values)
        if min(len(each[~np.isnan(each)]) for each in numbers.values()) < FEWEST:
            return None
        edges = bin_edges(field, {source: v[~np.isnan(v)] for source, v in numbers.items()})
        cells = {
            source: np.where(np.isnan(v), len(edges) - 1, np.searchsorted(edges[1:-1], v, "right"))
            for source, v in numbers.items()
        }
        rows = {s: _by_subject(samples[s], cells[s], len(edges)) for s in samples}
        return Counts(column.name, parameter, None, shown_edges(field, edges), rows)
    texts = {source: as_text(each) for source, each in values.items()}
    if not (levels := _common_levels(texts["real"], samples["real"].subjects)):
        return None
    rows = {}
    for source, text in texts.items():
        places = text.replace_strict(levels, range(len(levels)), default=len(levels)).to_numpy()
        places = np.where(text.is_null().to_numpy(), len(levels) + 1, places).astype(np.intp)
        rows[source] = _by_subject(samples[source], places, len(levels) + 2)
    if any(each[:, -2].any() for each in rows.values()):
        return Counts(column.name, parameter, [*levels, OTHER], None, rows)
    rows = {source: np.delete(each, -2, 1) for source, each in rows.items()}
    return Counts(column.name, parameter, levels, None, rows)


def _as_numbers(
    column: Column, values: Mapping[Source, pl.Series]
) -> tuple[CohortField, dict[Source, Numbers]]:
    if column.type == "date":
        form = column.date_form
        values = {s: (read_dates(v, form) if form else v).cast(pl.Date) for s, v in values.items()}
    is_whole = column.type == "continuous" and (values["real"] % 1 == 0).all()
    field = CohortField(
        name=column.name,
        role="other",
        type="integer" if is_whole else column.type,
        dtype="date32" if column.type == "date" else "float64",
    )
    return field, {source: field.encode(each) for source, each in values.items()}


def _common_levels(texts: pl.Series, subjects: Positions) -> list[str]:
    """Naming a level that few subjects hold can point at one of them."""
    pairs = pl.DataFrame({"level": texts, "subject": subjects}).drop_nulls().unique()
    holders = pairs.group_by("level").len().filter(pl.col("len") >= FEWEST)
    return holders.sort("len", "level", descending=[True, False])["level"][:_MOST_LEVELS].to_list()


def _by_subject(sample: TableSample, cells: Positions, width: int) -> Numbers:
    counts = np.bincount(sample.subjects * width + cells, minlength=sample.count * width)
    return counts.reshape(sample.count, width).astype(np.float64)
