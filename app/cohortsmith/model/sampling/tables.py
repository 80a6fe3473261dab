"""Makes any of a trial's tables from the cohort that holds its causal columns.

The tables of a part of a block are a function of those subjects and the seed, and whole parts are
always made. So each table, and any slice of it, is of the very same subjects.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import polars as pl
import pyarrow as pa

from cohortsmith.errors import Faults, InvalidError, listing, suggestion
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.fitted import Population
from cohortsmith.model.sampling.cohort import BlockRows, Cohort, chosen_columns
from cohortsmith.rules.columns import Positions
from cohortsmith.spec.queries import SampleRequest
from cohortsmith.spec.tables import ALL_TABLES
from cohortsmith.tables.writing.contents import Contents, OutputColumn, Title


@dataclass(frozen=True)
class TableShape:
    """`rows` is the most that a subject has, and with `has_one_row` each has just one.

    `holds` has, for each treatment, outcome or event column of the cohort that is in this table,
    the column that holds it.
    """

    columns: Sequence[OutputColumn]
    rows: int
    has_one_row: bool = False
    holds: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class TableRows:
    """`subjects` count from 0 and never fall. For each column that the table `holds`, `sources`
    has the cohort's row that each row took its value from, or -1.
    """

    batch: pa.RecordBatch
    subjects: Positions
    sources: Mapping[str, Positions] = field(default_factory=dict)


class TableSource(Protocol):
    @property
    def names(self) -> Sequence[str]:
        """The default first."""

    @property
    def subjects_at_once(self) -> int:
        """Few enough for their tables to fit in memory. It decides every seeded URL's rows."""

    def shape(self, table: str, last_subject: int) -> TableShape: ...

    def draw(self, table: str, cohort: BlockRows, noise: Noise) -> TableRows:
        """`noise` has a row for each subject, and is the same for every table."""


class TableCohorts:
    """A checked request for one table or all, each of which answers as a `Cohort` does."""

    def __init__(
        self,
        population: Population,
        source: TableSource,
        request: SampleRequest,
        seed: int,
        where: str,
    ) -> None:
        names = _asked_for(source.names, request, where)
        cohort = Cohort(
            population, request.model_copy(update={"columns": None, "table": None}), seed, where
        )
        self.tables = {
            name: TableCohort(cohort, source, name, request, seed, where) for name in names
        }
        if cohort.added and not any(table.added for table in self.tables.values()):
            wanted = set(cohort.added.values())
            homes = [name for name in source.names if wanted & {*source.shape(name, 1).holds}]
            message = (
                f"{names[0]!r} holds none of {listing(sorted(wanted))}, beside which the added "
                f"columns go. Ask for the table {listing(homes)}, or for {ALL_TABLES!r}."
            )
            raise InvalidError.at("invalid_request", [where, "table"], message)


def _asked_for(names: Sequence[str], request: SampleRequest, where: str) -> Sequence[str]:
    faults = Faults("invalid_request")
    if request.table == ALL_TABLES and request.columns:
        faults.add([where, "columns"], "`columns` chooses from one table. Name it in `table`.")
    if request.table not in (None, ALL_TABLES, *names):
        message = f"There is no table {request.table!r}. {suggestion(str(request.table), names)}"
        faults.add([where, "table"], message)
    faults.raise_any()
    return names if request.table == ALL_TABLES else [request.table or names[0]]


class TableCohort:
    """`added` has, for each column that the request adds, the cohort's that it gathers."""

    def __init__(
        self,
        cohort: Cohort,
        source: TableSource,
        table: str,
        request: SampleRequest,
        seed: int,
        where: str,
    ) -> None:
        self._cohort, self._source, self._table = cohort, source, table
        self._request, self._seed = request, seed
        self._shape = shape = source.shape(table, request.offset + request.n)
        columns, faults = {each.name: each for each in shape.columns}, Faults("invalid_request")
        self.added: dict[str, list[str]] = {}
        for column in cohort.contents(Title()).columns:
            if (own := cohort.added.get(column.name)) not in shape.holds:
                continue
            name = column.name
            if name.startswith(f"{own}_"):
                name = shape.holds[str(own)] + name.removeprefix(str(own))
            if name in columns and name not in self.added:
                message = f"It would add a second column named {name!r} to {table!r}. Rename one."
                faults.add([where, "potential_outcomes"], message)
            self.added.setdefault(name, []).append(column.name)
            values = [*column.values, *(columns[name].values if name in columns else ())]
            columns[name] = replace(column, name=name, values=values)
        self._columns = chosen_columns(columns, request.columns, faults, where)
        faults.raise_any()

    @property
    def most_rows(self) -> int:
        return self._shape.rows

    def contents(self, title: Title) -> Contents:
        rows = self._request.n if self._shape.has_one_row else None
        return Contents(title, list(self._columns.values()), rows)

    def canonical_request(self) -> str:
        return repr([self._cohort.canonical_request(), self._table, list(self._columns)])

    def no_rows(self) -> pa.RecordBatch:
        """The columns' types, at the cost of one subject."""
        return self._draw(next(self._cohort.blocks()).part(0, 1), 0)[0].slice(0, 0)

    def batches(self) -> Iterator[pa.RecordBatch]:
        start, size = self._request.offset, self._source.subjects_at_once
        stop = start + self._request.n
        for block in self._cohort.blocks():
            for first in range(0, block.count, size):
                part = block.part(first, first + size)
                if part.first < stop and start < part.first + part.count:
                    batch, subjects = self._draw(part, first)
                    low, high = np.searchsorted(subjects + part.first, [start, stop])
                    yield batch.slice(low, high - low)

    def _draw(self, part: BlockRows, first: int) -> tuple[pa.RecordBatch, Positions]:
        noise = Noise(self._seed, part.number, part.count, f"tables {first}")
        rows = self._source.draw(self._table, part, noise)

        def gathered(name: str) -> pl.Series:
            places = rows.sources[self._cohort.added[name]]
            return pl.Series(name, part.batch[name].take(pa.array(places, mask=places < 0)))

        def column(name: str) -> pa.Array:
            if name not in self.added:
                return rows.batch[name]
            values = pl.select(pl.coalesce(map(gathered, self.added[name]))).to_series()
            is_text = not (values.dtype.is_numeric() or values.dtype == pl.Boolean)
            return (
                values.cast(pl.String).to_arrow().cast("string") if is_text else values.to_arrow()
            )

        return pa.record_batch({name: column(name) for name in self._columns}), rows.subjects
