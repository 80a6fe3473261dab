"""Groups of subjects that were randomised or sampled together: those named, and those suspected."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cohortsmith.errors import Faults, Notice, RefusalError, listing
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.study.panel import Panel
from cohortsmith.model.study.selection import Loader
from cohortsmith.tables.columns import Column

Positions = NDArray[np.intp]

_FEWEST_IN_AN_ARM = 2  # one has no variance
_FEWEST_CLUSTERS = 4  # as in the smallest trial with two such arms
_FEW_IN_AN_ARM = 5  # with fewer, a sandwich variance is itself very uncertain
_CHANCE = 1e-4  # that some column of a dataset is suspected wrongly
_MOST_STRATA = 3  # arm by sex or by age band is a recoding; arm by one of many pairs is a cluster
_COLUMNS_AT_ONCE = 32  # bounds memory


def cluster_numbers(layout: CohortLayout, panel: Panel) -> Positions | None:
    """Each subject's cluster, counted from 0."""
    if layout.cluster is None:
        return None
    return _numbered(panel.first_values(layout.cluster).filter(panel.is_first))


def _numbered(series: pl.Series) -> Positions:
    """From 0, with -1 for a missing value."""
    ranks = (series if series.dtype.is_numeric() else series.cast(pl.String)).rank("dense")
    return ranks.fill_null(0).to_numpy().astype(np.intp) - 1


def check_clusters(layout: CohortLayout, panel: Panel, faults: Faults) -> None:
    if (name := layout.cluster) is None:
        return
    with faults.at("body", "study", "cluster"):
        if (absent := panel.first_values(name).is_null().to_numpy()).any():
            raise RefusalError(
                f"The cluster {name!r} is missing in {panel.rows_named(absent)}. Fill it in, or "
                "leave those out with `where`."
            )
        if (changes := panel.changes(name)).any():
            raise RefusalError(
                f"The cluster {name!r} varies within a subject: {panel.rows_named(changes)}. Give "
                "each subject the one in which they were randomised or sampled."
            )
        for count, arm in _clusters_by_arm(layout, panel):
            if count < _FEWEST_IN_AN_ARM:
                raise RefusalError(
                    f"{arm} has {count} cluster(s) of {name!r}, so its effect cannot be told from "
                    f"the cluster's own; an interval needs {_FEWEST_IN_AN_ARM} in each arm. Leave "
                    "the arm out with `where`, or add clusters."
                )
        if (count := panel.frame[name].drop_nulls().n_unique()) < _FEWEST_CLUSTERS:
            raise RefusalError(
                f"{name!r} has {count} cluster(s); an interval needs {_FEWEST_CLUSTERS}. If "
                "subjects were randomised one by one within them, name it in `covariates` instead."
            )


def _clusters_by_arm(layout: CohortLayout, panel: Panel) -> Iterator[tuple[int, str]]:
    """How many clusters each arm has, in all and then with each outcome, and words for that."""
    clusters = cluster_numbers(layout, panel)
    assert clusters is not None
    seen = {"": np.ones(panel.frame.height, np.bool_)} | {
        f", among those who have {y!r},": panel.frame[y].is_not_null().to_numpy()
        for y in layout.outcomes
    }
    for field in layout.of(layout.treatments):
        given = field.encode(panel.carried([field.name])[field.name])
        for code in field.codes or []:
            for among, rows in seen.items():
                count = len(np.unique(clusters[panel.subjects[rows & (given == code)]]))
                yield count, f"Arm {field.label(code)!r} of {field.name!r}{among}"


def cluster_warnings(layout: CohortLayout, panel: Panel) -> Iterator[Notice]:
    if (clusters := cluster_numbers(layout, panel)) is None:
        return
    total = int(clusters.max()) + 1
    detail = (
        f"Intervals count the {total:,} clusters of {layout.cluster!r}. Synthetic subjects are "
        "independent: each has a fresh cluster id of their own, so a cohort holds more "
        "information than a clustered study of its size."
    )
    yield Notice(code="samples_not_clustered", detail=detail)
    fewest, arm = min(_clusters_by_arm(layout, panel), default=(total // 2, ""))
    if fewest < _FEW_IN_AN_ARM:
        who = f"{arm} has only {fewest}" if arm else f"The study has only {total}"
        detail = f"{who} clusters of {layout.cluster!r}, so intervals are rough."
        yield Notice(code="few_clusters", detail=detail)


def suspected_clusters(
    layout: CohortLayout, panel: Panel, columns: Sequence[Column], load: Loader
) -> Iterator[Notice]:
    """Among covariates and unnamed columns. Named clusters may in turn lie within larger ones."""
    clusters = cluster_numbers(layout, panel)
    units = panel.subjects if clusters is None else clusters[panel.subjects]
    arms = {x.name: _arms_of(x, panel, units) for x in layout.of(layout.treatments)}
    assigned = {name: each for name, each in arms.items() if each is not None}
    others = {f.name for f in layout.fields if f.role not in ("covariate", "modifier")}
    usable = [c.name for c in columns if c.type not in ("constant", "continuous")]
    names = [name for name in usable if name not in others] if assigned else []
    found: dict[str, dict[str, Positions]] = {name: {} for name in assigned}
    strata = []
    for start in range(0, len(names), _COLUMNS_AT_ONCE):
        for series in load(names[start : start + _COLUMNS_AT_ONCE]):
            groups = _by_unit(_numbered(series.gather(panel.numbers - 1)), units)
            if groups is None:
                continue
            if groups.max() < _MOST_STRATA:
                strata.append(groups)
            for treatment, each in assigned.items():
                if _share_arms(groups, each, _CHANCE / len(names)):
                    found[treatment][series.name] = groups
    is_text = {column.name: column.dtype in ("string", "category") for column in columns}
    for treatment, candidates in found.items():
        counts = {
            name: len(np.unique(groups[groups >= 0]))
            for name, groups in candidates.items()
            if not any(_is_crossing(groups, assigned[treatment], each) for each in strata)
        }
        if counts:
            # A cluster's own covariates, such as its size, share arms too, but may tie.
            name, *alike = sorted(counts, key=lambda each: (-counts[each], not is_text[each]))
            yield _suspicion(layout, treatment, name, counts[name], alike)


def _suspicion(
    layout: CohortLayout, treatment: str, name: str, count: int, alike: list[str]
) -> Notice:
    instead = ""
    if layout.cluster or name in layout.by_name:
        instead = f" in place of {layout.cluster!r}" if layout.cluster else ", not as a covariate"
    detail = (
        f"In each of the {count:,} groups of {name!r}, all subjects share one arm of "
        f"{treatment!r}. If the groups were randomised or sampled together, intervals are too "
        f"narrow and power too high: fit again with {name!r} as `cluster`{instead}."
    )
    if alike:
        detail += f" The groups of {listing(alike, 4)} share arms too."
    return Notice(code="cluster_suspected", detail=detail)


def _arms_of(field: CohortField, panel: Panel, units: Positions) -> Positions | None:
    """By unit. A treatment that changes counts at the visit where it parts subjects most evenly."""
    given: Numbers = field.encode(panel.frame[field.name])
    arms = np.where(np.isnan(given), -1, np.unique(given, return_inverse=True)[1])

    def outside_largest_arm(visit: int) -> int:
        counts = np.bincount(arms[(panel.visits == visit) & (arms >= 0)], minlength=1)
        return int(counts.sum() - counts.max())

    visit = max(range(len(panel.schedule)), key=outside_largest_arm)
    everywhere = _by_unit(arms, units)
    if everywhere is not None:
        return everywhere
    return _by_unit(np.where(panel.visits == visit, arms, -1), units)


def _by_unit(values: Positions, units: Positions) -> Positions | None:
    """Each unit's one value, or -1 if it has none. None if some unit has two."""
    held, own = values >= 0, np.full(units.max() + 1, -1)
    own[units[held]] = values[held]
    return own if (own[units[held]] == values[held]).all() else None


def _share_arms(groups: Positions, arms: Positions, chance: float) -> bool:
    held = (groups >= 0) & (arms >= 0)
    if 2 * held.sum() <= (arms >= 0).sum():
        return False
    groups, arms = groups[held], arms[held]
    if (of_group := _by_unit(arms, groups)) is None:
        return False
    sizes = np.bincount(groups)
    shared = sizes > 1
    # An id has hardly any groups, and a recoding of the arm has one group in an arm.
    if 2 * sizes[shared].sum() < len(groups) or (np.bincount(of_group[shared]) > 1).sum() < 2:
        return False
    shares = np.bincount(arms) / len(arms)
    lengths, counts = np.unique(sizes[shared], return_counts=True)
    by_chance = (shares[:, None] ** lengths).sum(0).clip(min=1e-300)
    return bool(counts @ np.log(by_chance) < np.log(chance))


def _is_crossing(groups: Positions, arms: Positions, strata: Positions) -> bool:
    """Whether the groups only spell out the arm together with another column."""
    held = (groups >= 0) & (arms >= 0)
    cells = arms[held] * (_MOST_STRATA + 1) + strata[held] + 1
    return (
        _by_unit(groups[held], cells) is not None and _by_unit(arms[held], strata[held] + 1) is None
    )
