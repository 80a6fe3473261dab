"""Recognises a table whatever its format, its columns' names, and the order of either axis.

Fingerprints are stored and outlive their datasets, so the hashing here must never change. That is
why it is not Polars', which may from one release to the next.
"""

import hashlib
import unicodedata
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import BaseModel

from cohortsmith.tables.columns import Column
from cohortsmith.tables.dates import read_each_date
from cohortsmith.tables.missing import without_missing
from cohortsmith.tables.numbers import read_each

Hashes = NDArray[np.uint64]

# Columns of other people agree by chance about once in 2 ** this.
_CONVINCING_BITS = 40
_MISSING = np.uint64(1)


class ColumnPrint(BaseModel):
    """A digest of the values in any order; with value labels, another of their codes.

    `bits` is how unlikely another sample of the same population is to have the same values.
    """

    digests: list[str]
    bits: float


class Fingerprint(BaseModel):
    """It holds sums over whole columns, and nothing of any one row."""

    rows: int
    digest: str
    columns: list[ColumnPrint]

    def shares_columns_with(self, other: "Fingerprint") -> bool:
        """Whether more columns have the same values than chance allows."""
        distinct = {column.digests[0]: column.bits for column in self._also_in(other)}
        return sum(distinct.values()) >= _CONVINCING_BITS

    def is_same_table(self, other: "Fingerprint") -> bool:
        """The same rows, though one table may have columns that the other lacks."""
        if self.digest == other.digest:
            return True
        return self.shares_columns_with(other) and any(
            len(one._also_in(two)) == len(one.columns)
            for one, two in ((self, other), (other, self))
        )

    def _also_in(self, other: "Fingerprint") -> list[ColumnPrint]:
        theirs = {digest for column in other.columns for digest in column.digests}
        return [column for column in self.columns if theirs.intersection(column.digests)]


def fingerprint(frame: pl.DataFrame, columns: Sequence[Column]) -> Fingerprint:
    rows, prints = np.zeros(frame.height, np.uint64), []
    for column in columns:
        series = frame[column.name]
        hashes = cell_hashes(series)
        if (hashes == _MISSING).all():  # some formats keep an empty column, and others drop it
            continue
        rows += mixed(hashes + hashes.sum())
        digests = [_digest(hashes)]
        if column.codes:
            digests.append(_digest(cell_hashes(series.replace_strict(column.codes, default=None))))
        prints.append(ColumnPrint(digests=digests, bits=surprise(series, hashes)))
    return Fingerprint(rows=frame.height, digest=_digest(mixed(rows)), columns=prints)


def cell_hashes(series: pl.Series) -> Hashes:
    """The same for a value however it is stored: 1, 1.0, "1" and true, or a date and its text."""
    if series.dtype.is_temporal():
        return _of_numbers(series.cast(pl.Datetime("us")).dt.epoch("s"))
    if series.dtype != pl.String:
        return _of_numbers(series)
    held = series.drop_nulls().unique()
    text = without_missing(held.str.strip_chars()).str.to_lowercase()
    numbers = read_each(text.replace({"true": "1", "false": "0"}))
    if (dated := held.str.extract(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}.*)")).count():
        numbers = numbers.fill_null(read_each_date(dated, None).dt.epoch("s"))
    hashes = _of_numbers(numbers)
    words = (numbers.is_null() & text.is_not_null()).arg_true()
    hashes[words.to_numpy()] = np.fromiter(map(_of_word, text.gather(words)), np.uint64)
    return series.replace_strict(
        held, pl.Series(hashes), default=int(_MISSING), return_dtype=pl.UInt64
    ).to_numpy()


def surprise(series: pl.Series, hashes: Hashes) -> float:
    """In bits, by Stirling's formula for the multinomial.

    It is 0 for what a design fixes, such as ids, visits and balanced arms, which other studies
    have too.
    """
    counts = np.unique(hashes, return_counts=True)[1]
    if counts.min() == counts.max() and _could_be_designed(series):
        return 0.0
    return float((np.log2(2 * np.pi * counts).sum() - np.log2(2 * np.pi * len(hashes))) / 2)


def mixed(values: Hashes) -> Hashes:
    """SplitMix64's output function."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def _could_be_designed(series: pl.Series) -> bool:
    """For a column whose values are all equally common: whether they are few, or a sequence."""
    values = series.drop_nulls().unique()
    if not values.dtype.is_numeric() or len(values) ** 2 <= 4 * len(series):
        return True
    return values.cast(pl.Float64).sort().diff().drop_nulls().round(9).n_unique() == 1


def _of_numbers(series: pl.Series) -> Hashes:
    """Fractions count in single precision, which is all that some formats keep."""
    values = series.cast(pl.Float64).to_numpy()
    with np.errstate(over="ignore"):
        values = np.where(values == np.round(values), values, values.astype(np.float32)) + 0.0
    return np.where(np.isnan(values), _MISSING, mixed(values.view(np.uint64)))


def _of_word(word: str) -> int:
    plain = " ".join(unicodedata.normalize("NFKC", word).split())
    return int.from_bytes(hashlib.blake2b(plain.encode(), digest_size=8).digest())


def _digest(hashes: Hashes) -> str:
    return f"{len(hashes):x}-{int(hashes.sum()):016x}"
