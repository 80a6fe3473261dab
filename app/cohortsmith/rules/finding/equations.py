"""Proposes plain equations that give one column from a few others, the plainest first."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product

import numpy as np

from cohortsmith.rules.columns import Numbers, RuleColumn
from cohortsmith.rules.evaluation import EXACTLY
from cohortsmith.rules.finding.evidence import MOST_BROKEN, simplest_between
from cohortsmith.rules.terms import call
from cohortsmith.spec.expression import Constant, Name, Node

_DAYS = (1, 365.25, 30.4375, 7, 365, 30, 365.2425, 30.44, 1 / 24, 1 / 1440)
# Time, length, weight, temperature, glucose, creatinine and cholesterol.
_UNITS = (365.25, 30.4375, 2.54, 0.45359237, 1.8, 18.0182, 88.4, 38.67)
_FACTORS = (*(10.0**k for k in range(-6, 7)), *range(2, 61), *_UNITS)
_USUAL = tuple(sign * x for each in _FACTORS for x in (each, 1 / each) for sign in (1, -1))
_POWERS = tuple(sign * x for x in (1, 2, 0.5, 3, 1 / 3, 1.5) for sign in (1, -1))
_ERRORS = 5  # standard errors within which a plain number is taken for an estimate


def from_dates(first: RuleColumn, second: RuleColumn, increasing: bool) -> Iterator[Node]:
    """A duration or an age."""
    start, end = map(Name, (first.name, second.name)[:: 1 if increasing else -1])
    yield call("years", start, end)
    for days, both_ends in product(_DAYS, (0, 1)):
        term = _scaled(_plus(call("-", end, start), both_ends), 1 / days)
        yield from (term, call("floor", term))
    yield call("study_day", end, start)


def sums(result: Numbers, table: Numbers, names: Sequence[str], most: float) -> Iterator[Node]:
    """`most` is how far the result's rounding can have moved it."""
    slopes = _plain_slopes(result, table, _USUAL)
    if not slopes.all():
        return
    low, high = _ends(result - table @ slopes)
    # A mean reads better as a sum over a count.
    shared = abs(slopes[0]) if len(slopes) > 1 and np.allclose(abs(slopes), abs(slopes[0])) else 1
    first, *rest = sorted(zip(slopes / shared, names, strict=True), key=lambda term: term[0] < 0)
    total = _scaled(Name(first[1]), first[0])
    for slope, name in rest:
        total = call("+" if slope > 0 else "-", total, _scaled(Name(name), abs(slope)))
    if most == 0.5 and high <= EXACTLY and -1 < low < -0.5:
        yield call("floor", _scaled(total, shared))
    reach = most + EXACTLY
    for ends in ((high - reach, low + reach), (low, high)):
        if (offset := simplest_between(ends[0] / shared, ends[1] / shared)) is not None:
            yield _scaled(_plus(total, offset), shared)


def products(result: Numbers, table: Numbers, names: Sequence[str], most: float) -> Iterator[Node]:
    usable = (result != 0) & (table != 0).all(1)
    result, table = result[usable], table[usable]
    if len(result) <= 2 * len(names) + 2:
        return
    # Rounding matters less to the logarithm of a large result.
    weights = np.minimum(abs(result), np.quantile(abs(result), 0.75))
    powers = _plain_slopes(np.log(abs(result)), np.log(abs(table)), _POWERS, weights)
    with np.errstate(all="ignore"):
        values = (table**powers).prod(1)
    if not powers.all() or not (np.isfinite(values) & (values != 0)).all():
        return
    ratios, reach = result / values, (most + EXACTLY) / abs(values)
    middle = float(np.median(ratios))
    strict = _ends(ratios - reach)[1], _ends(ratios + reach)[0]
    factors: list[Node] = [
        Name(n) if abs(p) == 1 else call("**", Name(n), abs(p))
        for n, p in zip(names, powers, strict=True)
    ]
    for low, high in (strict, sorted((middle * 0.999, middle * 1.001))):
        if factor := simplest_between(low, high, _USUAL):
            above = [term for term, power in zip(factors, powers, strict=True) if power > 0]
            if factor != 1 or not above:
                above.insert(0, Constant(float(factor)))
            term = reduce(lambda a, b: call("*", a, b), above)
            below = (term for term, power in zip(factors, powers, strict=True) if power < 0)
            yield reduce(lambda a, b: call("/", a, b), below, term)


def _plain_slopes(
    result: Numbers, table: Numbers, usual: Sequence[float], weights: Numbers | None = None
) -> Numbers:
    """Least squares without the worst rows. Each slope in turn is fixed at a plain number."""
    weights = np.ones(len(result)) if weights is None else weights
    design = np.column_stack([np.ones(len(result)), table - table.mean(0)]) * weights[:, None]
    wanted, scales = (result - result.mean()) * weights, np.linalg.norm(design, axis=0)
    design = design / scales.clip(1e-300)
    misses = abs(wanted - design @ np.linalg.lstsq(design, wanted)[0])
    kept = np.argsort(misses)[: len(result) - int(2 * MOST_BROKEN * len(result))]
    design, wanted, slopes = design[kept], wanted[kept], np.zeros(table.shape[1])
    for k in reversed(range(len(slopes))):
        precision = np.linalg.pinv(design.T @ design, hermitian=True)
        fitted = precision @ design.T @ wanted
        noise = np.square(wanted - design @ fitted).sum() / max(1, len(wanted) - k - 2)
        slope, error = (
            np.array([fitted[-1], np.sqrt(abs(noise * precision[-1, -1]))]) / scales[k + 1]
        )
        reach = _ERRORS * error + 1e-9 * abs(slope)
        near = sorted((x for x in usual if abs(x - slope) <= reach), key=lambda x: abs(x - slope))
        whole = [x for x in near if x == round(x)]
        slopes[k] = simplest_between(slope - reach, slope + reach, whole + near) or 0.0
        design, wanted = design[:, :-1], wanted - design[:, -1] * scales[k + 1] * slopes[k]
    return slopes


def _ends(values: Numbers) -> tuple[float, float]:
    """The least and the greatest, but for a few that lie far from the rest."""
    ordered, few = np.sort(values), int(MOST_BROKEN * len(values))
    low, high = ordered[few], ordered[-1 - few]
    usual = ordered[abs(ordered - (low + high) / 2) <= 1.5 * (high - low) + EXACTLY]
    return float(usual[0]), float(usual[-1])


def _plus(term: Node, offset: float) -> Node:
    return call("+" if offset > 0 else "-", term, abs(offset)) if offset else term


def _scaled(term: Node, factor: float) -> Node:
    if abs(factor) == 1:
        return term if factor > 0 else call("negative", term)
    divisor = float(f"{1 / factor:.10g}")
    if len(f"{divisor:.12g}") < len(f"{factor:.12g}"):
        return call("/", term, divisor)
    return call("*", float(f"{factor:.12g}"), term)
