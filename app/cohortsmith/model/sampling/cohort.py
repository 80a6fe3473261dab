"""Makes a cohort block by block.

A block's size and noise depend on the seed and its place in the cohort, never on what is asked of
it. Whole blocks are always made, so any slice of a cohort holds the very same subjects.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, takewhile
from typing import TypeVar

import numpy as np
import pyarrow as pa
import torch

from cohortsmith.errors import Faults, InvalidError, suggestion
from cohortsmith.frengression.past.links import Draw
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.block_plan import Span
from cohortsmith.model.fitted import Population
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.sampling.block import Arm, Block
from cohortsmith.model.sampling.columns import (
    mean_column,
    own_column,
    potential_column,
    propensity_column,
)
from cohortsmith.model.sampling.eligibility import Eligibility, regroup
from cohortsmith.model.sampling.lookahead import Lookahead
from cohortsmith.model.sampling.regime import Regime
from cohortsmith.rules.columns import Positions
from cohortsmith.spec.base import level_text
from cohortsmith.spec.queries import SampleRequest
from cohortsmith.tables.writing.contents import Contents, OutputColumn, Title

_MOST_SKIPPED = 10**8  # minutes of work before the first row

Maker = Callable[[Block], pa.Array]
Chosen = TypeVar("Chosen")


@dataclass(frozen=True)
class BlockRows:
    """Rows of block `number`, whose `subjects` count from the cohort's subject `first`."""

    number: int
    first: int
    batch: pa.RecordBatch
    subjects: Positions

    @property
    def count(self) -> int:
        return int(self.subjects[-1]) + 1

    def part(self, start: int, stop: int) -> "BlockRows":
        low, high = np.searchsorted(self.subjects, [start, stop])
        batch, start = self.batch.slice(low, high - low), max(start, 0)
        return BlockRows(self.number, self.first + start, batch, self.subjects[low:high] - start)


class Cohort:
    """A checked request for samples. `where` is the part of the request that faults point to.

    `added` has, for each column that the request adds, the study's column that it concerns.
    """

    def __init__(
        self,
        population: Population,
        request: SampleRequest,
        seed: int,
        where: str,
        lookahead: Lookahead | None = None,
    ) -> None:
        self._lookahead = lookahead
        self._population, self._request, self._seed = population, request, seed
        layout, faults = population.layout, Faults("invalid_request")
        self._eligibility = Eligibility.check(population, request, faults, where)
        self._regimes: dict[Arm, Regime] = {
            None: Regime.check(layout, request.do, faults, where, "do")
        }
        for name, intervention in request.potential_outcomes.items():
            self._regimes[name] = Regime.check(
                layout, intervention, faults, where, "potential_outcomes", name
            )
        self.added: dict[str, str] = {}
        self._first_block: BlockRows | None = None
        chosen = self._choose_columns(faults, where)
        self._columns = [column for column, _ in chosen.values()]
        self._makers = {name: maker for name, (_, maker) in chosen.items()}
        faults.raise_any()
        share = self._eligibility.share(where)
        if share < 1 and request.offset / share > _MOST_SKIPPED:
            message = (
                "With this `given`, subjects before `offset` must be drawn; keep it under "
                f"{int(_MOST_SKIPPED * share):,}."
            )
            raise InvalidError.at("invalid_request", [where, "offset"], message)

    def contents(self, title: Title) -> Contents:
        """With visits, how many rows there are is not known until they are made."""
        rows = self._request.n if self._population.layout.visit is None else None
        return Contents(title, self._columns, rows)

    def canonical_request(self) -> str:
        """The same text for requests that ask for the same rows, by query or by body."""
        regimes = [
            (name, sorted(map(repr, regime.echo.items()))) for name, regime in self._regimes.items()
        ]
        request, at = self._request, sorted(self._eligibility.at.items())
        asked = [self._seed, request.n, request.offset, request.given, request.censoring]
        return repr([*asked, at, regimes, list(self._makers)])

    @property
    def most_rows(self) -> int:
        """Of one subject."""
        return len(self._population.layout.schedule)

    @property
    def is_one_block(self) -> bool:
        start, stop = self._request.offset, self._request.offset + self._request.n
        return self._eligibility.given is None and len([*islice(self._tasks(start, stop), 2)]) == 1

    def no_rows(self) -> pa.RecordBatch:
        return next(self.blocks()).batch.slice(0, 0)

    def batches(self) -> Iterator[pa.RecordBatch]:
        start, stop = self._request.offset, self._request.offset + self._request.n
        for block in self.blocks():
            yield block.part(start - block.first, stop - block.first).batch

    def blocks(self) -> Iterator[BlockRows]:
        """Whole ones. The first is kept, since each of several tables asks for it."""
        start, stop = self._request.offset, self._request.offset + self._request.n
        if (kept := self._first_block) is not None:
            yield kept
            if (start := kept.first + kept.count) >= stop:
                return
        tasks = self._tasks(start, stop)
        for rows in self._lookahead.results(tasks) if self._lookahead else (t() for t in tasks):
            self._first_block = self._first_block or rows
            yield rows

    def _tasks(self, start: int, stop: int) -> Iterator[Callable[[], BlockRows]]:
        """What makes each block, on any thread and in any order."""
        plan, cost = self._population.block_plan, self._population.simulator.cost
        if self._eligibility.given is None:
            spans = plan.spans(cost, len(self._population.layout.fields), start)
            return (partial(self._block, s) for s in takewhile(lambda s: s.first < stop, spans))
        spans = takewhile(lambda span: span.first < stop, plan.eligible_spans(cost, start))
        head = next(spans)
        candidates = (self._eligibility.draw(self._noise(s)) for s in plan.candidate_spans())
        eligible = islice(regroup(candidates, head.rows), head.number, None)
        pairs = zip(chain([head], spans), eligible, strict=False)
        return (partial(self._block, *pair) for pair in pairs)

    def _noise(self, span: Span) -> Noise:
        return Noise(self._seed, span.number, span.rows)

    @torch.inference_mode()
    def _block(self, span: Span, subjects: Draw | None = None) -> BlockRows:
        noise = self._noise(span)
        subjects = subjects or self._eligibility.draw(noise)
        block = Block(self._population, self._request, self._regimes, subjects, noise, span.first)
        with closing(block):
            batch = pa.record_batch({name: make(block) for name, make in self._makers.items()})
            return BlockRows(span.number, span.first, batch, block.rows[1].numpy())

    def _choose_columns(self, faults: Faults, where: str) -> dict[str, tuple[OutputColumn, Maker]]:
        layout, request = self._population.layout, self._request
        last = request.offset + request.n
        makers: dict[str, tuple[OutputColumn, Maker]] = {
            field.name: (
                own_column(field, last, len(layout.schedule)),
                partial(Block.own, field=field),
            )
            for field in layout.fields
        }
        for key, own, column, maker in _added_columns(layout, request, faults, where):
            if (name := column.name) in makers:
                faults.add(
                    [where, key], f"`{key}` would add a second column named {name!r}. Rename one."
                )
            makers[name], self.added[name] = (column, maker), own
        return chosen_columns(makers, request.columns, faults, where)


def chosen_columns(
    columns: Mapping[str, Chosen], names: Sequence[str] | None, faults: Faults, where: str
) -> dict[str, Chosen]:
    for position, name in enumerate(names or ()):
        if name not in columns:
            faults.add(
                [where, "columns", position],
                f"There is no column {name!r}. {suggestion(name, columns)}",
            )
    return {name: columns[name] for name in names or columns if name in columns}


def _added_columns(
    layout: CohortLayout, request: SampleRequest, faults: Faults, where: str
) -> Iterator[tuple[str, str, OutputColumn, Maker]]:
    """The request field that asks for each, the column that it concerns, itself, and its maker."""
    arms = request.potential_outcomes
    for field in layout.with_role("outcome", "time", "status"):
        for arm in arms:
            maker = partial(Block.potential, field=field, arm=arm)
            yield "potential_outcomes", field.name, potential_column(field, arm), maker
    if "conditional_means" in request.extras:
        if not arms:
            faults.add(
                [where, "extras"],
                "`conditional_means` needs `potential_outcomes`. Name the arms there.",
            )
        elif not layout.outcomes:
            faults.add(
                [where, "extras"],
                "`conditional_means` are of outcomes other than an event. Leave it out.",
            )
        for index, name in enumerate(layout.outcomes):
            for arm in arms:
                maker = partial(Block.conditional_mean, index=index, arm=arm)
                yield "extras", name, mean_column(layout.by_name[name], arm), maker
    if "propensity" in request.extras:
        treatment = layout.by_name[layout.treatments[0]]
        levels = treatment.levels
        if levels is None or len(layout.treatments) > 1:
            faults.add(
                [where, "extras"], "`propensity` needs a single discrete treatment. Leave it out."
            )
        elif len(levels) == 2:
            column = propensity_column("propensity", treatment, levels[1])
            yield "extras", treatment.name, column, partial(Block.propensity, index=1)
        else:
            for index, level in enumerate(levels):
                column = propensity_column(f"propensity_{level_text(level)}", treatment, level)
                yield "extras", treatment.name, column, partial(Block.propensity, index=index)
