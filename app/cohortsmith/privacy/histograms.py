"""One column's distribution, from noisy histograms that close in on where its values lie.

Declared bounds are often far wider than the data, so even bins alone would be nearly all empty.
"""

import math

import torch
from torch import Tensor

from cohortsmith.frengression.data.scale import Scale
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.numerics import normal
from cohortsmith.privacy.domains import PublicDomain
from cohortsmith.privacy.mechanisms import Budget

# In standard deviations of the noise: a smaller count may well be nobody.
SIGNIFICANT = 2.5
_ROUNDS = (1, 1, 2)  # shares of the budget; the last round sets the scale
_EVEN_BINS = 16  # the first round only has to find the data
_MOST_BINS = 24  # a smooth scale gains little from more
_EARLIER_WEIGHT = 0.25  # of the second round beside the last: a little under its share of both
_AGREEING = 5  # in standard deviations of the last round's noise; the second has more
_PILED = 0.75  # of the values, in one bin
_COARSENESS = 0.003  # the usual error of a share that is read between two edges
_LEAST_SHARE = 1e-4  # no declared level may be impossible


def measure_column(
    values: Tensor, domain: PublicDomain, most_each: int, budget: Budget
) -> Variable:
    """`values` has at most `most_each` rows of any subject."""
    if domain.codes:
        return _measure_levels(values, domain, most_each, budget)
    scale, missing = _measure_numbers(values, domain, most_each, budget)
    nodes, weights = normal.quadrature(64)
    centre, spread = _moments(scale.decode(nodes), weights.double())
    spread = max(spread, domain.grid.step / 4, 1e-9 * (domain.limits[1] - domain.limits[0]))
    atoms, shares = ([math.nan], [missing, 1 - missing]) if missing else ([], [1.0])
    return Variable(domain.kind, _doubles(atoms), scale, _doubles(shares), centre, spread)


def shares_of(counts: Tensor, noise: float) -> Tensor:
    """None is zero, and where noise outweighs the counts they tend to be equal."""
    counts = counts.clamp(min=0) + noise / 8
    shares = (counts / counts.sum()).clamp(min=_LEAST_SHARE)
    return shares / shares.sum()


def _measure_levels(
    values: Tensor, domain: PublicDomain, most_each: int, budget: Budget
) -> Variable:
    codes, noise = _doubles(domain.codes), budget.spread(most_each)
    counts = torch.cat([(values[:, None] == codes).sum(0), values.isnan().sum()[None]])
    counts = budget.noisy(counts[: len(codes) + domain.nullable], most_each)
    missing = _missing_share(counts, noise) if domain.nullable else 0.0
    atoms, shares = codes, shares_of(counts[: len(codes)], noise)
    kind = domain.kind if len(codes) > 2 else "nominal"
    centre, spread = (0.0, 1.0) if kind == "nominal" else _moments(codes, shares)
    if missing:
        atoms = torch.cat([codes, _doubles([math.nan])])
        shares = torch.cat([shares * (1 - missing), _doubles([missing])])
    return Variable(kind, atoms, None, shares, centre, spread)


def _missing_share(counts: Tensor, noise: float) -> float:
    """The last count is of missing values."""
    if counts[-1] < max(SIGNIFICANT * noise, 0.5):
        return 0.0
    return min(0.99, float(counts[-1] / (counts[-1] + counts[:-1].sum().clamp(min=0))))


def _measure_numbers(
    values: Tensor, domain: PublicDomain, most_each: int, budget: Budget
) -> tuple[Scale, float]:
    present, absent = values[~values.isnan()], values.isnan().sum()[None]
    first, *later = budget.split(_ROUNDS)

    def counted(edges: Tensor, part: Budget) -> Tensor:
        counts = torch.bucketize(present, edges).bincount(minlength=len(edges) + 1)
        return part.noisy(torch.cat([counts, absent][: 1 + domain.nullable]), most_each)

    edges = _edges(torch.linspace(*domain.limits, _EVEN_BINS + 1, dtype=torch.float64), domain)
    counts, noise = counted(edges, first)[: len(edges) + 1], first.spread(most_each)
    total = max(float(counts.sum()), noise)
    counts = counts * (counts > (0.7 * counts.max()).clamp(1.5 * noise, SIGNIFICANT * noise))
    if not counts.any():
        counts = _with_limits(edges, domain).diff()
    scale = _scale(edges, counts.cumsum(0)[:-1] / counts.sum(), noise / total, domain)
    for number, part in enumerate(later):
        noise = part.spread(most_each)
        reach = -float(normal.quantile(torch.tensor(min(0.3, max(3 * noise / total, 0.002)))))
        bins = _bins(total / noise, is_piled=bool(counts.max() > _PILED * total))
        edges = _edges(scale.decode(torch.linspace(-reach, reach, bins - 1)), domain)
        measured = counted(edges, part)
        counts = measured[: len(edges) + 1]
        total = max(float(counts.sum()), noise)
        # Each round is believed as far as it stands above its noise.
        expected = normal.cdf(scale.encode(edges - domain.grid.step / 2)[1])
        trust = 1 / (1 + (10 * noise / total) ** 2)
        below, doubt = counts.cumsum(0)[:-1] / total, noise / total * math.sqrt(bins) / 2
        # The round before still counts if the two agree, and noise outweighs its coarseness.
        if number and (below - expected).abs().max() < _AGREEING * doubt:
            trust = min(trust, 1 - _EARLIER_WEIGHT / (1 + (_COARSENESS / doubt) ** 2))
        below = torch.lerp(expected, below, trust)
        scale = _scale(edges, below, noise / total, domain)
    return scale, _missing_share(measured, noise) if domain.nullable else 0.0


def _bins(signal: float, *, is_piled: bool) -> int:
    """For so many subjects to a standard deviation of the noise.

    Each bin adds its noise to every quantile, and a smooth scale needs few. Values that the last
    round found piled in one bin need as many as the noise allows, to be told apart.
    """
    most = signal / 5
    return int(min(_MOST_BINS, max(3, most if is_piled else min(most, 1.5 * signal**0.4))))


def _edges(points: Tensor, domain: PublicDomain) -> Tensor:
    """Between recordable values, and inside the limits, so that a pile at either is seen."""
    (low, high), half = domain.limits, domain.grid.step / 2
    inset = half or 1e-9 * (high - low)
    edges: Tensor = (domain.grid.snap(points) + half).clamp(low + inset, high - inset).unique()
    return edges


def _with_limits(edges: Tensor, domain: PublicDomain) -> Tensor:
    return torch.cat([_doubles(domain.limits[:1]), edges, _doubles(domain.limits[1:])])


def _scale(edges: Tensor, below: Tensor, doubt: float, domain: PublicDomain) -> Scale:
    """From the share `below` each edge. Tails go on as a normal's do, and not to the limits."""
    least = min(0.1, max(doubt / 2, _LEAST_SHARE))
    below = torch.cat([_doubles([0]), below, _doubles([1])]).clamp(least, 1 - least)
    below = (below.cummax(0).values + below.flip(0).cummin(0).values.flip(0)) / 2
    start = int((below <= least).sum()) - 1
    stop = len(below) - int((below >= 1 - least).sum())
    if stop - start >= 2 + (stop == len(below) - 1) and not start and below[1] < 0.25:
        start += 1
    if stop - start >= 2 and stop == len(below) - 1 and below[-2] > 0.75:
        stop -= 1
    # A slight slope keeps knots apart where a bin is empty.
    latents = normal.quantile(below) + 1e-4 * torch.arange(len(below))
    kept = slice(start, stop + 1)
    values = _with_limits(edges, domain)
    return Scale(latents[kept].clone(), values[kept].clone(), _doubles(domain.limits), domain.grid)


def _moments(values: Tensor, shares: Tensor) -> tuple[float, float]:
    centre = shares @ values / shares.sum()
    return float(centre), float((shares @ (values - centre).square()).sqrt())


def _doubles(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)
