"""Whether two tables hold largely the same people, though rows or columns were added or mended."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cohortsmith.tables.fingerprints import Hashes, cell_hashes, mixed, surprise

_LARGELY = 0.5
_FEWEST_ROWS, _STANDARD_ERRORS = 10, 5  # fewer shared rows may be chance


def common_columns(first: Sequence[str], second: Sequence[str]) -> dict[str, str]:
    """Each of the first's names that the second has, in whatever case."""
    folded = {name.casefold(): name for name in second}
    pairs = {folded[name.casefold()]: name for name in first if name.casefold() in folded}
    return {own: theirs for theirs, own in pairs.items()}


def shared_rows(first: pl.DataFrame, second: pl.DataFrame) -> float | None:
    """The share of the shorter table's rows that the other has. None unless it is large.

    Their columns correspond by position. Coarse rows recur among strangers too, so only what is
    beyond chance counts.
    """
    short, long = sorted((first, second), key=len)
    measured = [np.zeros(len(short), np.uint64), np.zeros(len(long), np.uint64)]
    designed = [each.copy() for each in measured]
    for position, pair in enumerate(zip(short, long, strict=True)):
        hashes = [mixed(cell_hashes(series) + np.uint64(position)) for series in pair]
        # A column that was recoded throughout would hide that the rest agree.
        if np.isin(hashes[0], hashes[1]).mean() < _LARGELY:
            continue
        is_design = any(surprise(*each) == 0 for each in zip(pair, hashes, strict=True))
        for total, own in zip(designed if is_design else measured, hashes, strict=True):
            total += own
    # Without ids, a stranger's row is found as often as a row has a twin (Good and Turing).
    counts = np.unique(measured[1], return_counts=True)[1]
    without_ids = _beyond_chance(*measured, chance=1 - (counts == 1).sum() / len(long))
    # With them, as often as one subject's id is found with another's values.
    own, theirs = (a + b for a, b in zip(designed, measured, strict=True))
    swapped = designed[0] + np.random.default_rng(0).permutation(measured[0])
    twins = np.unique(theirs, return_counts=True)[1]
    chance = max(np.isin(swapped, theirs).mean(), 1 - (twins == 1).sum() / len(long))
    return max(without_ids, _beyond_chance(own, theirs, chance=chance)) or None


def _beyond_chance(own: Hashes, theirs: Hashes, *, chance: float) -> float:
    share, rows = float(np.isin(own, theirs).mean()), len(own)
    error = (chance * (1 - chance) / rows) ** 0.5
    least = max(_LARGELY * (1 - chance), _STANDARD_ERRORS * error, _FEWEST_ROWS / rows)
    return share if share - chance >= least else 0.0
