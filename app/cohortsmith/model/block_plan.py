"""How many subjects are simulated at once. A version keeps the plan that it was fitted with.

Part of the stored format: changing a plan changes the rows of every seeded URL that uses it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile
from typing import NamedTuple

_FEWEST_ROWS = 128
# A short request wants small blocks. A long one wants large blocks, since each has a fixed cost.
_SMALL_BLOCKS = 16
_MOST_JOINED = 4
_LARGE_BLOCK_CELLS = 2**19
_BLOCK_VISITS = 2**15
BLOCK_ROWS = 8192
# With `given`, blocks are smaller, so that a rare group does not wait long for its first.
_GIVEN_BLOCK_ROWS = 1024
_MARGIN_ROWS = 4096
_SMALL_STUDY = 100_000  # cells


class Span(NamedTuple):
    """A block's number, its first subject's position, and how many subjects it has."""

    number: int
    first: int
    rows: int


@dataclass(frozen=True)
class BlockPlan:
    """The first small block is cut in two, and its first half again, `halvings` times.

    `few_margin_rows` is the most subjects in one replicate of a small study's margin.
    """

    number: int
    halvings: int
    few_margin_rows: int

    def margin_rows(self, subjects: int, covariates: int) -> int:
        """More subjects narrow an interval, and more covariates make Sobol points less even."""
        return self.few_margin_rows if subjects * covariates <= _SMALL_STUDY else _MARGIN_ROWS

    def spans(self, cost: int, columns: int, start: int) -> Iterator[Span]:
        """From the block that holds `start` on. `cost` is the visits simulated for a subject."""
        size = min(_size(cost), BLOCK_ROWS)
        joined = max(1, min(_MOST_JOINED, _LARGE_BLOCK_CELLS // (size * cost * columns)))
        return self._cut(_spans(size, joined, start), size, start)

    def eligible_spans(self, cost: int, start: int) -> Iterator[Span]:
        """Of subjects who meet a `given`. These blocks are all of one size."""
        return _spans(min(_size(cost), _GIVEN_BLOCK_ROWS), 1, start)

    def candidate_spans(self) -> Iterator[Span]:
        """Of those from whom eligible subjects are picked."""
        return self._cut(_spans(BLOCK_ROWS, 1, 0), BLOCK_ROWS, 0)

    def _cut(self, spans: Iterator[Span], size: int, start: int) -> Iterator[Span]:
        cuts = [size >> k for k in range(self.halvings, 0, -1) if size >> k >= _FEWEST_ROWS]
        for span in spans:
            if span.number:
                yield span._replace(number=span.number + len(cuts))
                continue
            ends = enumerate(zip([0, *cuts], [*cuts, size], strict=True))
            parts = (Span(number, first, stop - first) for number, (first, stop) in ends)
            yield from dropwhile(lambda part: part.first + part.rows <= start, parts)


def _size(cost: int) -> int:
    return max(_FEWEST_ROWS, _BLOCK_VISITS // cost)


def _spans(size: int, joined: int, start: int) -> Iterator[Span]:
    """A large block takes its first small one's number."""
    number = start // size
    if number > _SMALL_BLOCKS:
        number -= (number - _SMALL_BLOCKS) % joined
    while True:
        worth = 1 if number < _SMALL_BLOCKS else joined
        yield Span(number, number * size, worth * size)
        number += worth


# Benchmarks, and versions of format 1, have the first.
FIRST_PLAN, NEWEST_PLAN = BlockPlan(1, 0, _MARGIN_ROWS), BlockPlan(2, 3, 1024)
PLANS = {plan.number: plan for plan in (FIRST_PLAN, NEWEST_PLAN)}
