"""Makes a cohort block by block.

Subject i lives in block i // BLOCK_ROWS, whose noise depends on the seed and the block alone.
Whole blocks are always made, so any slice of a cohort holds the very same subjects.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import count, islice

import pyarrow as pa
import torch
from torch import Tensor

from cohortsmith.errors import Faults, InvalidError, suggestion
from cohortsmith.frengression.chain import Draw
from cohortsmith.frengression.noise import Noise
from cohortsmith.model.eligibility import Eligibility, covariate_column, regroup
from cohortsmith.model.fitted import Population
from cohortsmith.model.layout import Field, Layout
from cohortsmith.model.regime import Regime
from cohortsmith.spec.base import level_text
from cohortsmith.spec.queries import SampleRequest

# Part of the stored format: changing it changes the rows of every seeded URL.
BLOCK_ROWS = 8192
# With `given`, blocks are smaller, so that a rare group does not wait long for its first.
_GIVEN_BLOCK_ROWS = 1024
_MOST_SKIPPED = 10**8


@dataclass(frozen=True)
class _Block:
    """The parts of one block, each made at most once and only if a column asks for it."""

    first_id: int
    subjects: Draw
    treatments: Callable[[str | None], Tensor]
    outcomes: Callable[[str | None], Tensor]
    means: Callable[[str], Tensor]
    missing: Callable[[], Tensor]
    propensities: Callable[[], Tensor]


Maker = Callable[[_Block], pa.Array]


class Cohort:
    """A checked request for samples. `where` is the part of the request that faults point to."""

    def __init__(
        self, population: Population, request: SampleRequest, seed: int, where: str
    ) -> None:
        self._population, self._request, self._seed = population, request, seed
        layout, faults = population.layout, Faults("invalid_request")
        self._eligibility = Eligibility.check(population, request, faults, where)
        # None is the regime that the rows themselves are under.
        self._regimes: dict[str | None, Regime] = {
            None: Regime.check(layout, request.do, faults, where, "do")
        }
        for name, intervention in request.potential_outcomes.items():
            self._regimes[name] = Regime.check(
                layout, intervention, faults, where, "potential_outcomes", name
            )
        self._makers = self._choose_columns(faults, where)
        faults.raise_any()
        share = self._eligibility.share(where)
        if share < 1 and request.offset / share > _MOST_SKIPPED:
            message = (
                "With this `given`, subjects before `offset` must be drawn; keep it under "
                f"{int(_MOST_SKIPPED * share):,}."
            )
            raise InvalidError.at("invalid_request", [where, "offset"], message)

    def canonical_request(self) -> str:
        """The same text for requests that ask for the same rows, by query or by body."""
        regimes = [
            (name, sorted(map(repr, regime.echo.items()))) for name, regime in self._regimes.items()
        ]
        request, at = self._request, sorted(self._eligibility.at.items())
        return repr(
            [
                self._seed,
                request.n,
                request.offset,
                request.given,
                request.censoring,
                at,
                regimes,
                list(self._makers),
            ]
        )

    def batches(self) -> Iterator[pa.RecordBatch]:
        start, stop = self._request.offset, self._request.offset + self._request.n
        rows = BLOCK_ROWS if self._eligibility.given is None else _GIVEN_BLOCK_ROWS
        numbers = range(start // rows, (stop - 1) // rows + 1)
        for number, subjects in zip(numbers, self._subjects(numbers.start, rows), strict=False):
            block = self._block(subjects, Noise(self._seed, number, rows))
            batch = pa.record_batch({name: make(block) for name, make in self._makers.items()})
            first = max(start - number * rows, 0)
            yield batch.slice(first, min(stop - number * rows, rows) - first)

    def _subjects(self, first: int, rows: int) -> Iterator[Draw]:
        def candidates(start: int) -> Iterator[Draw]:
            return (self._eligibility.draw(Noise(self._seed, k, BLOCK_ROWS)) for k in count(start))

        if self._eligibility.given is None:
            return candidates(first)
        return islice(regroup(candidates(0), rows), first, None)

    def _block(self, subjects: Draw, noise: Noise) -> _Block:
        simulator = self._population.simulator
        treatments = cache(
            lambda arm: simulator.assign(
                subjects, noise, self._regimes[arm].forced(subjects.values)
            )
        )
        return _Block(
            first_id=noise.block * noise.rows + 1,
            subjects=subjects,
            treatments=treatments,
            outcomes=cache(lambda arm: simulator.respond(subjects, treatments(arm), noise)),
            means=cache(lambda arm: simulator.expect(subjects, treatments(arm), noise)),
            missing=cache(lambda: simulator.find_missing(subjects, treatments(None), noise)),
            propensities=cache(lambda: simulator.propensities(subjects)),
        )

    def _choose_columns(self, faults: Faults, where: str) -> dict[str, Maker]:
        layout, request = self._population.layout, self._request
        makers: dict[str, Maker] = {
            field.name: partial(self._own_column, field) for field in layout.fields
        }
        for key, name, maker in _added_columns(layout, request, faults, where):
            if name in makers:
                faults.add(
                    [where, key], f"`{key}` would add a second column named {name!r}. Rename one."
                )
            makers[name] = maker
        if request.columns is None:
            return makers
        for position, name in enumerate(request.columns):
            if name not in makers:
                faults.add(
                    [where, "columns", position],
                    f"There is no column {name!r}. {suggestion(name, makers)}",
                )
        return {name: makers[name] for name in request.columns if name in makers}

    def _own_column(self, field: Field, block: _Block) -> pa.Array:
        layout = self._population.layout
        if field.role == "subject":
            return field.fresh_ids(block.first_id, len(block.subjects.values))
        if field.role == "treatment":
            values = block.treatments(None)[:, layout.treatments.index(field.name)]
            return self._regimes[None].output_field(field).decode(values.numpy())
        if field.role == "outcome":
            index = layout.outcomes.index(field.name)
            values = block.outcomes(None)[:, index]
            if self._request.censoring:
                values = values.masked_fill(block.missing()[:, index], torch.nan)
            return field.decode(values.numpy())
        return covariate_column(layout, field, block.subjects.values)


def _added_columns(
    layout: Layout, request: SampleRequest, faults: Faults, where: str
) -> Iterator[tuple[str, str, Maker]]:
    """The request field that asks for each column, its name, and how it is made."""
    cells = [
        (k, y, arm)
        for k, y in enumerate(layout.of(layout.outcomes))
        for arm in request.potential_outcomes
    ]
    for index, field, arm in cells:
        yield (
            "potential_outcomes",
            f"{field.name}_{arm}",
            partial(_potential_outcome, field, index, arm),
        )
    if "conditional_means" in request.extras:
        if not cells:
            faults.add(
                [where, "extras"],
                "`conditional_means` needs `potential_outcomes`. Name the arms there.",
            )
        for index, field, arm in cells:
            yield "extras", f"{field.name}_{arm}_mean", partial(_conditional_mean, index, arm)
    if "propensity" in request.extras:
        levels = layout.by_name[layout.treatments[0]].levels
        if levels is None or len(layout.treatments) > 1:
            faults.add(
                [where, "extras"], "`propensity` needs a single discrete treatment. Leave it out."
            )
        elif len(levels) == 2:
            yield "extras", "propensity", partial(_propensity, 1)
        else:
            for index, level in enumerate(levels):
                yield "extras", f"propensity_{level_text(level)}", partial(_propensity, index)


def _potential_outcome(field: Field, index: int, arm: str, block: _Block) -> pa.Array:
    return field.decode(block.outcomes(arm)[:, index].numpy())


def _conditional_mean(index: int, arm: str, block: _Block) -> pa.Array:
    return pa.array(block.means(arm)[:, index].numpy())


def _propensity(index: int, block: _Block) -> pa.Array:
    return pa.array(block.propensities()[:, index].numpy())
