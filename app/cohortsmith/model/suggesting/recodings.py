"""Whether one column only restates another."""

import polars as pl

from cohortsmith.tables.columns import could_be_levels

_HEAD = 200  # rows, which rule out nearly every pair at little cost


def determines(source: pl.Series, target: pl.Series) -> bool:
    """Whether each value of `source` has one value of `target`."""
    pairs = pl.DataFrame({"source": source, "target": target})
    return all(rows.n_unique() == rows["source"].n_unique() for rows in (pairs.head(_HEAD), pairs))


def are_twins(one: pl.Series, other: pl.Series) -> bool:
    """Whether they go together one for one, as a code and its label do."""
    if not could_be_levels(one):
        return one.dtype == other.dtype and one.equals(other)
    return determines(one, other) and determines(other, one)


def is_recoding(target: pl.Series, source: pl.Series) -> bool:
    """Whether `target` is a copy of `source`, a lookup from it, or its bins."""
    if not could_be_levels(target):
        return are_twins(target, source)
    if not determines(source, target):
        return False
    if could_be_levels(source):
        return True
    # Values that few share determine anything, so each level must also be one range of them.
    ordered = target.gather(source.arg_sort()).drop_nulls()
    return len(ordered.rle()) == ordered.n_unique()
