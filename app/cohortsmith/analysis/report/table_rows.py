"""Gathers the real and the sampled rows of each of a version's tables."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl
import pyarrow as pa

from cohortsmith.analysis.report import measures
from cohortsmith.analysis.report.schema import Score, TableComparison
from cohortsmith.analysis.report.subjects import Subjects, sampled_subjects
from cohortsmith.analysis.report.table_counts import TableSample
from cohortsmith.analysis.report.tables import Arms, ComparedTable, compare_tables
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.linked.checking import broken_shares
from cohortsmith.model.linked.drawing import ModelTables, Trial
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.model.trial.reading import RealTable
from cohortsmith.spec.queries import SampleRequest

_CELLS = 2 * 10**7  # of all the tables on one side, which bounds the time and the memory
_SUBJECTS = (500, 4000)


def report_tables(
    model: FittedModel, tables: Mapping[str, RealTable], real: Subjects
) -> tuple[list[TableComparison], list[Score]]:
    cells = sum(table.frame.height * table.frame.width for table in tables.values()) / len(real)
    count, source = int(np.clip(_CELLS / cells, *_SUBJECTS)), ModelTables(model)
    chosen = np.sort(np.random.default_rng(0).permutation(len(real))[:count])
    treatment, basis = model.layout.by_name[model.layout.treatments[0]], real.take(chosen)
    made = sampled_subjects(model, SampleRequest(n=count), 0)
    arms: Arms = {
        "real": measures.arms(treatment, basis, basis),
        "synthetic": measures.arms(treatment, made, basis),
    }
    sampled, rules = _sampled(source, count), broken_shares(model)
    places = np.full(len(real), -1)
    places[chosen] = np.arange(len(chosen))

    def compared() -> Iterator[ComparedTable]:
        for name, layout in source.tables.items():
            table = tables[name]
            own = TableSample(table.frame, places[table.panel.keys], len(chosen))
            yield ComparedTable(
                name,
                table.spec,
                table.columns,
                {"real": own.keep(pl.Series(own.subjects >= 0)), "synthetic": sampled[name]},
                table.frame.height,
                {c: layout.pooled[n] for c, n in layout.sources.items() if layout.pooled.get(n)},
                rules.get(name, {}),
            )

    return compare_tables(compared(), arms)


def _sampled(source: ModelTables, count: int) -> dict[str, TableSample]:
    """The first subjects of the seed 0, as `sampled_subjects` has them."""
    parts, size = defaultdict(list), source.subjects_at_once
    for block in Cohort(source.model, SampleRequest(n=count), 0, "body").blocks():
        stop = min(block.count, count - block.first)
        for start in range(0, stop, size):
            part = block.part(start, min(start + size, stop))
            trial = Trial(source, part, Noise(0, block.number, part.count, f"report {start}"))
            for name in source.names:
                rows = trial.written(name)
                parts[name].append((rows.batch, part.first + rows.subjects))
    return {
        name: TableSample(
            pl.DataFrame(pa.Table.from_batches([batch for batch, _ in found])),
            np.concatenate([subjects for _, subjects in found]),
            count,
        )
        for name, found in parts.items()
    }
