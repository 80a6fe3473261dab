"""Finds coded terms among the columns of an occurrence table, and pools the rare ones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from cohortsmith.model.linked.known import as_text
from cohortsmith.model.linked.terms import Restriction, Strata, Terms, fit_tier
from cohortsmith.model.others.fields import POOLED
from cohortsmith.model.trial.levels import usual_within
from cohortsmith.rules.columns import FEWEST_SHARING, Flags, Positions
from cohortsmith.spec.rules import RuleSummary

_FEWEST_TERMS = 8  # fewer are levels like any column's
_FEWEST_CODED = 0.25  # of the rows, in levels that enough subjects share
_MOST_SLIPS = 0.02  # of the rows that have other than the commonest value
_FEWEST_TELLING = 10
_BY_CHANCE = 0.005


@dataclass(frozen=True)
class Hierarchy:
    """`tiers` list the columns that say the same, the broadest first. `columns` are as pooled."""

    tiers: list[list[str]]
    columns: dict[str, pl.Series]
    pooled: dict[str, int]


def find_hierarchies(columns: Mapping[str, pl.Series], subjects: Positions) -> Iterator[Hierarchy]:
    """`columns` hold no dates."""
    rest = dict(sorted(columns.items(), key=lambda each: -each[1].n_unique()))
    for name in list(rest):
        series = rest.get(name)
        if series is None or series.dtype != pl.String or series.n_unique() < _FEWEST_TERMS:
            continue
        coded = _is_common(series, subjects) & series.is_not_null().to_numpy()
        if coded.sum() < _FEWEST_CODED * series.count():
            continue
        family = {name: series}
        for other, own in rest.items():
            if other != name and _gives(series, own):
                family[other] = usual_within(own, _numbered(series))
            elif other != name and own.dtype == pl.String and _gives(own, series, exactly=True):
                family[other] = own
        for taken in family:
            del rest[taken]
        yield _pooled({each: family[each] for each in columns if each in family}, subjects)


def _numbered(*columns: pl.Series) -> Positions:
    """The distinct combinations, in order. A blank comes first."""
    ranks = np.stack([each.rank("dense").fill_null(0).to_numpy() for each in columns], 1)
    return np.unique(ranks, axis=0, return_inverse=True)[1]


def _is_common(series: pl.Series, subjects: Positions) -> Flags:
    rows = pl.DataFrame({"subject": subjects, "value": series})
    sharing = rows.select(pl.col("subject").n_unique().over("value")).to_series()
    return (sharing >= FEWEST_SHARING).to_numpy()


def _gives(source: pl.Series, target: pl.Series, *, exactly: bool = False) -> bool:
    groups = _numbered(source)
    slips = target.ne_missing(usual_within(target, groups)).sum()
    if exactly:
        return not slips
    # A value that has one row would give anything.
    repeated = target.filter(np.bincount(groups)[groups] > 1)
    telling = len(repeated) - repeated.unique_counts().to_numpy().max(initial=0)
    return bool(telling >= _FEWEST_TELLING and slips <= _MOST_SLIPS * telling)


def _pooled(family: Mapping[str, pl.Series], subjects: Positions) -> Hierarchy:
    tiers: list[list[str]] = []
    for name in sorted(family, key=lambda each: -family[each].n_unique()):
        if not tiers or _gives(family[tiers[0][0]], family[name], exactly=True):
            is_twin = tiers and family[name].n_unique() == family[tiers[0][0]].n_unique()
            tiers[:1] = [[*tiers[0], name]] if is_twin else [[name], *tiers[:1]]
    columns, pooled = dict(family), {}
    labels = pl.repeat(POOLED, len(subjects), eager=True)
    apart = [[name] for name in family if all(name not in tier for tier in tiers)]
    for tier in (*apart, *tiers):
        # Text before a numeric code, so that a pool is named in words.
        tier.sort(key=lambda name: family[name].dtype != pl.String)
        rare = pl.Series(~_is_common(family[tier[0]], subjects)) & family[tier[0]].is_not_null()
        for name in tier if rare.any() else ():
            own, pooled[name] = family[name], int(rare.sum())
            columns[name] = (
                labels.zip_with(rare, own) if own.dtype == pl.String else own.set(rare, None)
            )
        if tier in tiers:
            within = f"{POOLED}: " + as_text(family[tier[0]])
            labels = labels.zip_with(rare | within.is_null(), within)
    return Hierarchy(tiers, {name: own.alias(name) for name, own in columns.items()}, pooled)


def fit_terms(
    hierarchy: Hierarchy, subjects: Positions, strata: Strata, binary: Mapping[str, pl.Series]
) -> Terms:
    """The `binary` covariates are of subjects."""
    columns, nodes = hierarchy.columns, np.zeros(len(subjects), np.intp)
    steps = [[columns[name] for name in tier] for tier in hierarchy.tiers]
    if sum(map(len, steps)) < len(columns):
        steps.append(list(columns.values()))
    tiers, restrictions = [], list[Restriction]()
    barred: dict[str, Flags] = {name: np.zeros(len(subjects), np.bool_) for name in binary}
    for depth, step in enumerate(steps):
        above, nodes = nodes, _numbered(pl.Series(nodes), *step)
        firsts = np.unique(nodes, return_index=True)[1]
        tiers.append(fit_tier(nodes, above[firsts], subjects, strata))
        for name, series in binary.items():
            own = [
                each
                for each in _only_for(series, nodes, subjects)
                if not barred[name][firsts[each[0]]]
            ]
            restrictions += [Restriction(tier=depth, node=k, column=name, level=v) for k, v in own]
            barred[name] |= np.isin(nodes, [node for node, _ in own])
    listed = {name: own.gather(firsts).to_list() for name, own in columns.items()}
    return Terms(columns=listed, tiers=tiers, restrictions=restrictions)


def _only_for(
    series: pl.Series, nodes: Positions, subjects: Positions
) -> Iterator[tuple[int, str]]:
    held, holders = np.unique(np.stack([nodes, subjects]), axis=1)
    for level in series.drop_nulls().unique().sort():
        has = (series == level).fill_null(False).to_numpy()
        counts, lacking = np.bincount(held), np.bincount(held, ~has[holders])
        unlikely = (lacking == 0) & (has[np.unique(subjects)].mean() ** counts < _BY_CHANCE)
        yield from ((int(node), level) for node in np.flatnonzero(unlikely))


def summaries_of(hierarchy: Hierarchy, terms: Terms) -> Iterator[RuleSummary]:
    tiers: Sequence[list[str]] = hierarchy.tiers
    pairs = [(narrow[0], broad[0]) for broad, narrow in pairwise(tiers)]
    for source, target in (*pairs, *((tier[0], twin) for tier in tiers for twin in tier[1:])):
        yield RuleSummary(
            kind="lookup", columns=[target, source], text=f"Each {source} has one {target}."
        )
    for each in terms.restrictions:
        name, leaf = tiers[min(each.tier, len(tiers) - 1)][0], each.node
        for tier in terms.tiers[each.tier + 1 :]:
            leaf = tier.parents.index(leaf)
        if each.tier < len(tiers):
            text = (
                f"Where {name} is {terms.columns[name][leaf]!r}, {each.column} is {each.level!r}."
            )
            yield RuleSummary(kind="exclusion", columns=[name, each.column], text=text)
