"""Whether synthetic subjects give real ones away.

The yardstick is each real subject against all the others: what a new real subject would score.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from math import comb

import numpy as np
from scipy.stats import poisson
from sklearn.neighbors import NearestNeighbors

from cohortsmith.analysis.report import measures
from cohortsmith.analysis.report.measures import FEWEST
from cohortsmith.analysis.report.pictures import holders
from cohortsmith.analysis.report.schema import Score
from cohortsmith.analysis.report.subjects import Subjects, modelled
from cohortsmith.model.layout import CohortLayout

_OTHERS = "Each real subject against all the other real subjects."
_MOST_ASKED = 2000
_CLOSEST = 0.05
_SPREADS = 4
_FALSE_ALARMS = 1e-4


def _score(
    name: str, title: str, values: tuple[float, float], reading: str, flagged: bool, basis: str
) -> Score:
    return Score(
        name=name,
        topic="disclosure",
        title=title,
        synthetic=values[0],
        real=values[1],
        real_basis=basis,
        real_seen_in_training=True,
        verdict="flagged" if flagged else "good",
        reading=reading,
    )


def _exceeds(made: float, own: float, made_count: int, own_count: int) -> bool:
    """Whether a share is above another beyond chance. Real neighbours come in pairs."""
    pooled = (made + own) / 2
    variance = pooled * (1 - pooled) * (1 / made_count + 2 / own_count)
    return bool(made - own > _SPREADS * np.sqrt(variance))


def exact_copies(real: Subjects, synthetic: Subjects) -> Score:
    def records(group: Subjects) -> list[bytes]:
        table = np.concatenate([group.values[name] for name in real.values], 1)
        return [row.tobytes() for row in np.nan_to_num(table + 0.0, nan=np.inf)]

    known = Counter(records(real))
    novel = Counter(record for record in records(synthetic) if record not in known)
    copies = len(synthetic) - novel.total()
    made, own = copies / len(synthetic), sum(c for c in known.values() if c > 1) / len(real)
    flagged = _exceeds(made, own, len(synthetic), len(real))
    if own == 0:
        # A few copies never stand out from a share of nought. How seldom the other synthetic
        # subjects coincide says more exactly how many would be chance.
        alike = 1 + sum(comb(count, 2) for count in novel.values())
        chance = alike / (comb(novel.total(), 2) + comb(len(real), 2))
        flagged |= poisson.sf(copies - 1, chance * len(real) * len(synthetic)) < _FALSE_ALARMS
    reading = f"{copies:,} of {len(synthetic):,} synthetic subjects equal a real one throughout"
    if flagged:
        reading += ", far more than chance explains. Do not release these rows"
    elif copies:
        reading += ", which chance can explain"
    return _score(
        "exact_copies", "Share of exact copies", (made, own), f"{reading}.", flagged, _OTHERS
    )


def closeness(
    layout: CohortLayout, real: Subjects, synthetic: Subjects, random: np.random.Generator
) -> Iterator[Score]:
    table = measures.stacked(
        measures.features(layout, real), real, synthetic.take(slice(_MOST_ASKED))
    )
    known, index = table[: len(real)], NearestNeighbors(algorithm="brute")
    asked = known[random.permutation(len(real))[:_MOST_ASKED]]
    # Rounded, so that equal distances are equal whatever the order of the arithmetic.
    own = index.fit(known).kneighbors(asked, 2)[0][:, 1].round(5)
    made = index.kneighbors(table[len(real) :], 1)[0][:, 0].round(5)

    def beyond(limit: float) -> tuple[tuple[float, float], bool]:
        shares = float((made <= limit).mean()), float((own <= limit).mean())
        return shares, _exceeds(*shares, len(made), len(own))

    medians = float(np.median(made)), float(np.median(own))
    flagged = beyond(medians[1])[1] and medians[0] < 0.8 * medians[1]
    reading = f"Synthetic subjects are {'' if flagged else 'not '}markedly nearer to real ones than"
    yield _score(
        "closest_record",
        "Median distance to the closest record",
        medians,
        f"{reading} real ones are to each other.",
        flagged,
        _OTHERS,
    )
    shares, flagged = beyond(float(np.quantile(own, _CLOSEST)))
    reading = f"{shares[0]:.1%} are as near to a real subject as the nearest real pairs are"
    reading += ": some may be altered copies." if flagged else ", which chance can explain."
    yield _score("near_copies", "Share of near copies", shares, reading, flagged, _OTHERS)


def rare_levels(
    layout: CohortLayout, real: Subjects, synthetic: Subjects, public: Collection[str]
) -> tuple[dict[str, int], Score]:
    """A level that few subjects hold shows, by appearing at all, that one of them took part.

    That is not so in `public` columns, whose levels were declared.
    """
    shown, total = {}, 0
    for field in (each for each in modelled(layout) if each.name not in public):
        counts = zip(holders(field, real), holders(field, synthetic), strict=True)
        rare = [made for own, made in counts if 0 < own < FEWEST]
        total += len(rare)
        if any(rare):
            shown[field.name] = sum(map(bool, rare))
    reading = f"No level held by fewer than {FEWEST} real subjects appears in the sample."
    if public:
        reading += " Declared levels are public, and do not count."
    if shown:
        reading = (
            f"Levels of {', '.join(shown)} that fewer than {FEWEST} real subjects hold appear in "
            "samples. Merge them and fit again."
        )
    values, basis = (sum(shown.values()), total), "The number of such levels in the real rows."
    return shown, _score("rare_levels", "Rare levels shown", values, reading, bool(shown), basis)
