"""How far synthetic subjects are from real ones, beside how far real ones are from each other.

The real subjects are split in two, many times. One half is compared with the other, and with as
many synthetic subjects, so that both distances carry the same sampling noise.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cohortsmith.analysis.report import measures
from cohortsmith.analysis.report.measures import Feature
from cohortsmith.analysis.report.schema import Score
from cohortsmith.analysis.report.subjects import Positions, Subjects
from cohortsmith.model.field import Numbers
from cohortsmith.model.layout import CohortLayout

HALVES = "One random half of the real subjects against the other."
_SPLITS = 20
_LARGEST_HALF = 2000
_MOST_CORRELATED = 200
# A gap is flagged when it is beyond chance, and also large enough to matter.
_SPREADS = 3
_MATTERS = 0.05

# The gap between two groups in each of several respects.
Gaps = Callable[[Subjects, Subjects], Numbers]


def halves(
    real: int, synthetic: int, random: np.random.Generator
) -> list[tuple[Positions, Positions, Positions]]:
    """Each split has two halves of the real subjects, and as many synthetic ones."""
    half = min(real // 2, synthetic, _LARGEST_HALF)
    splits = []
    for _ in range(_SPLITS):
        order, drawn = random.permutation(real), random.permutation(synthetic)
        splits.append((order[:half], order[half : 2 * half], drawn[:half]))
    return splits


def gap_score(
    name: str, title: str, own: Numbers, made: Numbers, labels: list[str]
) -> Iterator[Score]:
    """The gaps are [splits, labels]: of real subjects from their `own`, and from those `made`."""
    usable = ~np.isnan(own + made).any(0)
    if not usable.any():
        return
    own, made = own[:, usable].max(1), made[:, usable]
    worst, value = np.array(labels)[usable][made.mean(0).argmax()], made.max(1).mean()
    flagged = value - own.mean() > max(_SPREADS * own.std(ddof=1), _MATTERS)
    yield Score(
        name=name,
        topic="likeness",
        title=title,
        synthetic=value,
        real=own.mean(),
        real_basis=HALVES,
        real_seen_in_training=True,
        verdict="flagged" if flagged else "good",
        reading=f"Further from the real rows than chance explains, most of all in {worst}."
        if flagged
        else f"Not clearly above the gap between real samples; widest in {worst}.",
    )


def likeness_scores(
    layout: CohortLayout, real: Subjects, synthetic: Subjects, random: np.random.Generator
) -> Iterator[Score]:
    splits = halves(len(real), len(synthetic), random)

    def score(name: str, title: str, gaps: Gaps, labels: list[str]) -> Iterator[Score]:
        own = np.array([gaps(real.take(a), real.take(b)) for a, b, _ in splits])
        made = np.array([gaps(real.take(a), synthetic.take(s)) for a, _, s in splits])
        return gap_score(name, title, own, made, labels)

    chosen = measures.features(layout, real)
    labels = [repr(each.label) for each in chosen]
    yield from score(
        "distributions", "Largest gap in a distribution", partial(_margins, chosen), labels
    )
    ordered = [each for each in chosen if each.field.type != "categorical"]
    ordered.sort(key=lambda each: each.field.role == "covariate")
    if len(ordered := ordered[:_MOST_CORRELATED]) > 1:
        pairs = zip(*np.triu_indices(len(ordered), 1), strict=True)
        labels = [f"{ordered[a].label!r} with {ordered[b].label!r}" for a, b in pairs]
        yield from score(
            "correlations", "Largest gap in a correlation", partial(_pairs, ordered), labels
        )
    if layout.event:
        treatment = layout.by_name[layout.treatments[0]]
        labels = [f"the arm {arm!r}" for arm in measures.arms(treatment, real, real)]
        gaps = partial(_risks, layout, real)
        yield from score("cumulative_incidence", "Largest gap in the event's risk", gaps, labels)


def _margins(chosen: list[Feature], first: Subjects, second: Subjects) -> Numbers:
    """Kolmogorov's distance with missing values last; for unordered levels, the widest gap."""
    gaps = []
    for feature in chosen:
        both = np.nan_to_num(np.append(feature.of(first), feature.of(second)), nan=np.inf)
        signs = np.repeat([1 / len(first), -1 / len(second)], [len(first), len(second)])
        excess = np.bincount(np.unique(both, return_inverse=True)[1], signs)
        gaps.append(abs(excess if feature.field.type == "categorical" else excess.cumsum()).max())
    return np.array(gaps)


def _pairs(chosen: list[Feature], first: Subjects, second: Subjects) -> Numbers:
    gaps = measures.rank_correlations(chosen, first) - measures.rank_correlations(chosen, second)
    return np.abs(gaps[np.triu_indices(len(chosen), 1)])


def _risks(layout: CohortLayout, basis: Subjects, first: Subjects, second: Subjects) -> Numbers:
    treatment, times = layout.by_name[layout.treatments[0]], measures.event_times(layout)

    def risks(group: Subjects) -> Numbers:
        return np.array(
            [
                measures.incidence(layout, group.take(members), times)
                if len(members)
                else times * np.nan
                for members in measures.arms(treatment, group, basis).values()
            ]
        )

    return np.asarray(np.fmax.reduce(abs(risks(first) - risks(second)), 1))
