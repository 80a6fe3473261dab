"""Random tables with no rule between their columns, and columns with one to plant in them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtr

Columns = dict[str, object]
_START = pd.Timestamp("2019-01-01")


def unrelated_table(random: Generator, n: int, width: int | None = None) -> pd.DataFrame:
    """Columns of every type, correlated by up to 0.65 through one factor, some with blanks."""
    common, columns = random.normal(size=n), {}
    for k in range(width or int(random.integers(4, 25))):
        loading = random.uniform(-0.8, 0.8)
        z = loading * common + np.sqrt(1 - loading**2) * random.normal(size=n)
        series = pd.Series(
            (
                (random.uniform(0, 100) + random.uniform(1, 20) * z).round(random.integers(3)),
                np.exp(random.uniform(0, 4) + z * random.uniform(0.2, 1)).round(2),
                random.poisson(np.exp(random.uniform(-1, 2) + z / 2)),
                1 * (z > random.uniform(-1.3, 1.3)),
                np.digitize(z, [-1, -0.3, 0.4, 1.2]),
                np.array(list("abcdefgh"))[(ndtr(z) * random.integers(3, 9)).astype(int)],
                _START + pd.to_timedelta((1000 * ndtr(z)).astype(int), "D"),
            )[random.integers(7)]
        )
        columns[f"c{k}"] = series.mask(random.random(n) < random.choice([0, 0, 0.05, 0.3]))
    return pd.DataFrame(columns)


def _dates(random: Generator, n: int) -> pd.DatetimeIndex:
    return _START + pd.to_timedelta(random.integers(1200, size=n), "D")


def _lookup(random: Generator, n: int) -> tuple[str, Columns]:
    site = random.integers(count := random.integers(6, 25), size=n)
    regions = random.permutation(count) % random.integers(2, 5)
    return "lookup", {"site": [f"S{k}" for k in site], "region": [f"R{k}" for k in regions[site]]}


def _bins(random: Generator, n: int) -> tuple[str, Columns]:
    value = random.normal(50, 15, n).round(random.integers(2))
    edges = np.sort(random.choice(range(30, 75, 5), random.integers(1, 4), replace=False))
    return "bins", {"value": value, "group": [f"G{k}" for k in np.digitize(value, edges)]}


def _sum(random: Generator, n: int) -> tuple[str, Columns]:
    items = random.integers(5, size=(random.integers(2, 13), n))
    return "formula", {f"item{k}": item for k, item in enumerate(items)} | {"total": items.sum(0)}


def _ratio(random: Generator, n: int) -> tuple[str, Columns]:
    top, bottom = np.exp(random.normal(4, 0.3, (2, n))).round(1)
    ratio = random.choice([10, 100]) * top / bottom
    return "formula", {"top": top, "bottom": bottom, "ratio": ratio.round(random.integers(1, 4))}


def _percent_change(random: Generator, n: int) -> tuple[str, Columns]:
    before = random.normal(140, 15, n).round()
    after = np.where(random.random(n) < 0.1, np.nan, (before + random.normal(-8, 12, n)).round())
    change = (100 * (after - before) / before).round(1)
    return "formula", {"before": before, "after": after, "percent": change}


def _duration(random: Generator, n: int) -> tuple[str, Columns]:
    start, days = _dates(random, n), random.integers(1, 200, n)
    end = start + pd.to_timedelta(days, "D")
    return "formula", {"start": start, "end": end, "days": days + random.integers(2)}


def _age(random: Generator, n: int) -> tuple[str, Columns]:
    seen = _dates(random, n)
    born = seen - pd.to_timedelta(random.integers(7000, 30_000, n), "D")
    age = seen.year - born.year - (seen.strftime("%m%d") < born.strftime("%m%d"))
    return "formula", {"born": born, "seen": seen, "age": age}


def _order(random: Generator, n: int) -> tuple[str, Columns]:
    low = random.normal(50, 15, n).round(1)
    return "order", {"low": low, "high": (low + random.exponential(5, n)).round(1)}


def _skip(random: Generator, n: int) -> tuple[str, Columns]:
    asked = random.random(n) < random.uniform(0.3, 0.7)
    answer = np.where(asked & (random.random(n) < 0.9), random.normal(20, 4, n).round(1), np.nan)
    return "exclusion", {"asked": np.where(asked, "yes", "no"), "answer": answer}


def _nested(random: Generator, n: int) -> tuple[str, Columns]:
    stay = random.random(n)
    return "exclusion", {"early": 1 * (stay > 0.35), "late": 1 * (stay > 0.6)}


def _one_hot(random: Generator, n: int) -> tuple[str, Columns]:
    level = random.integers(count := random.integers(3, 6), size=n)
    return "exclusion", {f"is{k}": 1 * (level == k) for k in range(count)}


def _calendar(random: Generator, n: int) -> tuple[str, Columns]:
    days = pd.date_range(_START, periods=100, freq=random.choice(["B", "MS", "ME", "W-TUE"]))
    return "calendar", {"day": days[random.integers(100, size=n)]}


PLANTS: tuple[Callable[[Generator, int], tuple[str, Columns]], ...] = (
    *(_lookup, _bins, _sum, _ratio, _percent_change, _duration, _age),
    *(_order, _skip, _nested, _one_hot, _calendar),
)
