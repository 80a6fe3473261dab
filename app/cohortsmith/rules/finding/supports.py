"""Finds small sets of columns that are all but linearly dependent.

Trying every triple is cubic, and misses sums of many items. So each column is regressed on those
before it, and a near-perfect fit is pruned to the columns that matter.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from cohortsmith.rules.columns import Flags, Numbers, Positions

# Takes the positions of a set of columns. If they keep a formula, it names the computed one.
Confirm = Callable[[list[int]], int | None]

_MOST_UNEXPLAINED = 0.05  # of the variance: rounding to a coarse scale leaves this much
_LEAST_HELP = 0.5  # a squared partial correlation, which chance seldom reaches
_MOST_SWAPPED, _LOOK_ALIKES = 4, 3  # columns in a set, and stand-ins tried for each
_SPARE_ROWS = 10
_FEWEST_ROWS = 12
_SAMPLE_ROWS, _SAMPLES = 80, 3  # small samples, so that one is free of typing errors
_MOST_TERMS = 40
_SIGNIFICANT = 4.5  # standard errors
_RIDGE = 1e-12
_MOSTLY = 0.8


def search_supports(table: Numbers, confirm: Confirm) -> None:
    """`table` is [rows, columns], in random order and with NaN for blanks."""
    held, computed, tried = ~np.isnan(table), set[int](), set[frozenset[int]]()

    def once(support: list[int]) -> bool:
        if frozenset(support) in tried or not 1 < len(support) <= _MOST_TERMS:
            return False
        tried.add(frozenset(support))
        if (result := confirm(support)) is not None:
            computed.add(result)
        return result is not None

    for rows, inputs, own in _groups(held):
        size = max(_SAMPLE_ROWS, 2 * (len(inputs) + len(own)))
        for sample in np.array_split(
            rows[: _SAMPLES * size], np.clip(len(rows) // size, 1, _SAMPLES)
        ):
            columns = np.array([k for k in (*inputs, *own) if k not in computed], np.intp)
            part = table[np.ix_(sample, columns)]
            varies = np.ptp(part, axis=0) > 0
            part, columns = part[:, varies] - part[:, varies].mean(0), columns[varies]
            part /= np.linalg.norm(part, axis=0)
            _search(part.T @ part, len(sample), columns, np.isin(columns, own), once, computed)


def _groups(held: Flags) -> list[tuple[Positions, Positions, Positions]]:
    """Rows, with the columns that may be inputs there and those that may be results.

    A result is there only where its inputs are. A total may also be prorated where items are
    missing, so the last group is the complete rows.
    """
    counts, patterns = held.sum(0), dict[bytes, list[int]]()
    for column in np.argsort(-counts, kind="stable"):
        patterns.setdefault(held[:, column].tobytes(), []).append(column)
    groups = []
    for own in patterns.values():
        rows = np.flatnonzero(held[:, own[0]])
        inputs = np.flatnonzero(held[rows].all(0) & (counts > len(rows)))
        groups.append((rows, inputs, np.array(own)))
    common = np.flatnonzero(counts >= _MOSTLY * len(held))
    if len(patterns) > 1 and len(complete := np.flatnonzero(held[:, common].all(1))) > len(common):
        groups.append((complete, common[:0], common))
    return [group for group in groups if len(group[0]) >= _FEWEST_ROWS]


def _search(
    correlations: Numbers,
    rows: int,
    columns: Positions,
    is_own: Flags,
    attempt: Callable[[list[int]], bool],
    computed: set[int],
) -> None:
    def free(places: Positions) -> bool:
        return computed.isdisjoint(columns[places].tolist())

    close = np.triu(1 - correlations**2 < _MOST_UNEXPLAINED, 1) & is_own
    for pair in np.argwhere(close):
        if free(pair):
            attempt(columns[pair].tolist())
    if rows < len(columns) + _SPARE_ROWS:
        for triple in _triples(correlations, is_own):
            if free(triple):
                attempt(columns[triple].tolist())
        return
    basis, done = np.flatnonzero(~np.isin(columns, list(computed))), -1
    while len(basis) > 2:
        gram = correlations[np.ix_(basis, basis)]
        factor = cholesky(gram + _RIDGE * len(basis) * np.eye(len(basis)), lower=True)
        inverse = solve_triangular(factor, np.eye(len(basis)), lower=True)
        left = _unexplained(inverse) * rows / (rows - np.arange(len(basis)) - 1)
        for last in np.flatnonzero((left < _MOST_UNEXPLAINED) & (basis > done)).tolist():
            done = basis[last]
            support = basis[_pruned(gram, inverse, last, rows)] if is_own[done] else basis[:0]
            choices = _with_look_alikes(support, correlations)
            found = any(attempt(columns[each].tolist()) for each in choices if free(each))
            if found or left[last] < 1e3 * _RIDGE * len(basis):
                # A dependent column would make every later fit ambiguous.
                gone = np.isin(columns[basis], list(computed)) if found else basis == done
                basis = basis[~gone]
                break
        else:
            return


def _with_look_alikes(support: Positions, correlations: Numbers) -> Iterator[Positions]:
    """It, and then with one column swapped: a regression cannot tell dates a few days apart."""
    yield support
    for place, column in enumerate(support if 2 < len(support) <= _MOST_SWAPPED else ()):
        apart = 1 - correlations[column] ** 2
        apart[support] = 1
        for other in np.argsort(apart)[:_LOOK_ALIKES]:
            if apart[other] < _MOST_UNEXPLAINED:
                yield np.append(np.delete(support, place), other)


def _unexplained(inverse: Numbers) -> Numbers:
    """For each column, the least variance left in it, or in an earlier one that it helps to fit.

    `inverse` is that of the Cholesky factor. A lesser input may come last, as a visit's date does
    after an age and a date of birth, and the result's rounding then hides much of it.
    """
    precisions = np.cumsum(gains := inverse**2, 0)
    return np.asarray(1 / np.where(gains > _LEAST_HELP * precisions, precisions, 1).max(1))


def _pruned(gram: Numbers, inverse: Numbers, last: int, rows: int) -> Positions:
    """The columns before `last` that its regression needs, and then itself."""
    precision, kept = inverse[:last, :last].T @ inverse[:last, :last], np.arange(last)
    while len(kept):
        slopes = precision @ gram[kept, last]
        noise = max(1 - slopes @ gram[kept, last], 1e-9) / (rows - len(kept) - 1)
        scores = abs(slopes) / np.sqrt(np.diag(precision).clip(1e-300) * noise)
        if scores.min() >= _SIGNIFICANT:
            break
        # The weaker half of the weak at a time: of two look-alikes, one is needed.
        weak = np.argsort(scores)[: max(1, np.count_nonzero(scores < _SIGNIFICANT) // 2)]
        kept = np.delete(kept, weak)
        ridged = gram[np.ix_(kept, kept)] + _RIDGE * np.eye(len(kept))
        precision = np.asarray(np.linalg.inv(ridged), np.float64)
    return np.append(kept, last)


def _triples(correlations: Numbers, is_own: Flags) -> Positions:
    """For a table with too few rows to regress on all its columns."""
    found, apart = [np.empty((0, 3), np.intp)], np.maximum(1 - correlations**2, 1e-6)
    for last in np.flatnonzero(is_own):
        own = correlations[last, :last]
        cross = 2 * np.outer(own, own) * correlations[:last, :last]
        explained = (own[:, None] ** 2 + own**2 - cross) / apart[:last, :last]
        pairs = np.argwhere(np.triu(explained > 1 - _MOST_UNEXPLAINED / 5, 1))
        best = pairs[np.argsort(-explained[tuple(pairs.T)])[:3]]
        found.append(np.column_stack([best, np.full(len(best), last)]))
    return np.concatenate(found)
