"""Compares each of a trial's tables with its real one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import binomtest, norm

from cohortsmith.analysis.report.likeness import gap_score, halves
from cohortsmith.analysis.report.measures import FEWEST
from cohortsmith.analysis.report.pictures import OTHER
from cohortsmith.analysis.report.schema import (
    ArmRate,
    Distribution,
    Score,
    Source,
    TableComparison,
    TermShares,
)
from cohortsmith.analysis.report.subjects import Positions
from cohortsmith.analysis.report.table_counts import Counts, Samples, count_table
from cohortsmith.model.field import Numbers
from cohortsmith.spec.tables import LinkedTable
from cohortsmith.tables.columns import Column

_FALSE_ALARMS = 0.001  # of reports, for each score, however many figures it covers
# A gap is flagged when it is beyond chance, and also large enough to matter.
_ROWS_MATTER, _SHARE_MATTERS = 0.1, 0.05
# The noise of a column that few subjects have would hide any gap in the others.
_LEAST_HELD = 0.2
_FEWEST_TERMS = 3
_MOST_BROKEN = 0.02  # under 1% of real rows break a rule that is found

# The subjects of each arm, by source.
Arms = Mapping[Source, Mapping[str, Positions]]


@dataclass(frozen=True)
class ComparedTable:
    """Its real sample may be a part of `real_rows`. `rules` has the share that breaks each."""

    name: str
    spec: LinkedTable
    columns: Mapping[str, Column]
    samples: Samples
    real_rows: int
    pooled: Mapping[str, int]
    rules: Mapping[str, float]


class _Gap(NamedTuple):
    """`size` is in the real figure's standard errors."""

    size: float
    matters: bool
    words: str


def compare_tables(
    tables: Iterator[ComparedTable], arms: Arms
) -> tuple[list[TableComparison], list[Score]]:
    """One table at a time is held in memory."""
    found, likeness, rows, terms = [], list[Score](), list[_Gap](), list[_Gap]()
    usable = [
        a for a in arms["real"] if min(len(each.get(a, ())) for each in arms.values()) >= FEWEST
    ]
    arms = {source: {arm: each[arm] for arm in usable} for source, each in arms.items()}
    for table in tables:
        counts, spec = list(count_table(table.spec, table.columns, table.samples)), table.spec
        sizes = {s: np.bincount(v.subjects, minlength=v.count) for s, v in table.samples.items()}
        comparison = TableComparison(
            name=table.name,
            visit=spec.visit,
            occurs=spec.occurs,
            stacked=spec.stacked,
            rows={"real": table.real_rows, "synthetic": table.samples["synthetic"].frame.height},
            rows_per_subject=_by_arm(sizes, arms),
            distributions=list(map(_distribution, counts)),
            terms=list(_terms(counts, arms)) if spec.occurs else [],
            pooled_rows=dict(table.pooled),
            rules_checked=len(table.rules),
            broken_rules={text: share for text, share in table.rules.items() if share},
        )
        found.append(comparison)
        likeness += _likeness(table, counts)
        rows += _row_gaps(comparison, arms)
        terms += _term_gaps(comparison, arms)
    worst = max(
        likeness, key=lambda s: (s.verdict == "flagged", s.synthetic - (s.real or 0)), default=None
    )
    scores = [
        worst,
        _rate_score("table_rows", "Largest gap in an arm's rows for each subject", rows),
        _rate_score("table_terms", "Largest gap in an arm's share with a term", terms),
        _rules_score(found),
    ]
    return found, [score for score in scores if score]


def _by_arm(values: Mapping[Source, np.ndarray], arms: Arms) -> list[ArmRate]:
    """`values` has a number for each subject."""
    found = []
    for arm in arms["real"]:
        real, made = (values[source][arms[source][arm]] for source in ("real", "synthetic"))
        error = real.std(ddof=1) / np.sqrt(len(real))
        rates = {"real": real.mean(), "synthetic": made.mean(), "standard_error": error}
        found.append(ArmRate(arm=arm, **{key: round(float(v), 5) for key, v in rates.items()}))
    return found


def _distribution(counts: Counts) -> Distribution:
    totals = {source: rows.sum(0) for source, rows in counts.rows.items()}
    return Distribution(
        column=counts.parameter or counts.column,
        role="parameter" if counts.parameter else "column",
        levels=counts.levels,
        edges=counts.edges,
        shares={s: (t[:-1] / max(t[:-1].sum(), 1)).round(5).tolist() for s, t in totals.items()},
        missing={s: round(t[-1] / t.sum(), 5) if t.sum() else 1 for s, t in totals.items()},
    )


def _terms(counts: Sequence[Counts], arms: Arms) -> Iterator[TermShares]:
    """Of columns that differ among a subject's rows. Of a code and its label, the first."""
    seen = set[bytes]()
    for each in counts:
        real = each.rows["real"][:, :-1] > 0
        if not each.levels or len(each.levels) < _FEWEST_TERMS or real.sum(1).max() < 2:
            continue
        if (pattern := np.sort(each.rows["real"], 1).tobytes()) in seen:
            continue
        seen.add(pattern)
        for k, level in enumerate(each.levels):
            if level != OTHER:
                had = {source: rows[:, k] > 0 for source, rows in each.rows.items()}
                yield TermShares(column=each.column, level=level, shares=_by_arm(had, arms))


def _likeness(table: ComparedTable, counts: Sequence[Counts]) -> Iterator[Score]:
    real, made = (table.samples[source].count for source in ("real", "synthetic"))
    scored = [each for each in counts if each.holders >= max(4 * FEWEST, _LEAST_HELD * real)]
    if not scored:
        return
    splits = halves(real, made, np.random.default_rng(0))

    def shares(each: Counts, source: Source, part: int) -> Numbers:
        totals = np.stack([each.rows[source][split[part]].sum(0) for split in splits])
        shares = totals / totals.sum(1, keepdims=True).clip(1)
        return np.asarray(shares if each.levels else shares.cumsum(1))

    own, gaps = [], []
    for each in scored:
        first = shares(each, "real", 0)
        own.append(abs(first - shares(each, "real", 1)).max(1))
        gaps.append(abs(first - shares(each, "synthetic", 2)).max(1))
    labels = [f"{each.parameter or each.column!r} of {table.name!r}" for each in scored]
    title = "Largest gap in a table's distributions"
    yield from gap_score("table_distributions", title, np.array(own).T, np.array(gaps).T, labels)


def _row_gaps(table: TableComparison, arms: Arms) -> Iterator[_Gap]:
    if (
        table.visit
        or table.occurs
        or table.stacked
        or any(r.real < 1 for r in table.rows_per_subject)
    ):
        for rate in table.rows_per_subject:
            real, made = (len(arms[source][rate.arm]) for source in ("real", "synthetic"))
            # Where every real subject has as many rows, one might still have had none.
            error = max(rate.standard_error, max(rate.real, 1) / real) * np.sqrt(1 + real / made)
            gap = abs(rate.synthetic - rate.real)
            words = f"{table.name!r} in the arm {rate.arm!r}: "
            words += f"{rate.synthetic:.3g} against {rate.real:.3g}"
            yield _Gap(gap / error, gap > _ROWS_MATTER * rate.real, words)


def _term_gaps(table: TableComparison, arms: Arms) -> Iterator[_Gap]:
    """By the exact test, since most terms have a few subjects in an arm."""
    for term in table.terms:
        for rate in term.shares:
            real, made = (len(arms[source][rate.arm]) for source in ("real", "synthetic"))
            had, chance = round(rate.real * real), (rate.synthetic * made + 0.5) / (made + 1)
            size = norm.isf(max(binomtest(had, real, chance).pvalue, 1e-300) / 2)
            words = (
                f"{term.level!r} of {table.name!r} in the arm {rate.arm!r}: {rate.synthetic:.1%} "
                f"against {rate.real:.1%}"
            )
            matters = abs(rate.synthetic - rate.real) > _SHARE_MATTERS
            yield _Gap(size / np.sqrt(1 + real / made), matters, words)


def _rate_score(name: str, title: str, gaps: Sequence[_Gap]) -> Score | None:
    if not gaps:
        return None
    limit = norm.isf(_FALSE_ALARMS / (2 * len(gaps)))
    flagged = [gap for gap in gaps if gap.matters and gap.size > limit]
    worst = max(flagged or gaps)
    verdict = "Beyond chance for" if flagged else f"None of {len(gaps):,} stands out. The widest is"
    return Score(
        name=name,
        topic="likeness",
        title=title,
        synthetic=worst.size,
        real=None,
        real_basis="The gap is in standard errors of the real figure.",
        real_seen_in_training=None,
        verdict="flagged" if flagged else "good",
        reading=f"{verdict} {worst.words}.",
    )


def _rules_score(tables: Sequence[TableComparison]) -> Score | None:
    if not (count := sum(table.rules_checked for table in tables)):
        return None
    broken = [(share, t.name, text) for t in tables for text, share in t.broken_rules.items()]
    share, table, text = max(broken, default=(0, "", ""))
    return Score(
        name="table_rules",
        topic="likeness",
        title="Largest share of a table's rows that break a rule",
        synthetic=share,
        real=None,
        real_basis="These are the version's rules, which at least 99% of real rows keep.",
        real_seen_in_training=None,
        verdict="flagged" if share > _MOST_BROKEN else "good",
        reading=f"{len(broken):,} of {count:,} rule(s) are broken. The worst, in {table!r}: {text}"
        if broken
        else f"No synthetic row breaks any of the {count:,} rule(s) of the linked tables.",
    )
