"""The aggregates that are plotted: distributions, correlations, trajectories and risks."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from cohortsmith.analysis.report import measures
from cohortsmith.analysis.report.measures import FEWEST, listed
from cohortsmith.analysis.report.schema import Correlations, Curve, Curves, Distribution, Source
from cohortsmith.analysis.report.subjects import Subjects, modelled
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.spec.base import level_text

# The real subjects come first, if there are any.
Sources = dict[Source, Subjects]

OTHER = "(other)"
_BINS = 16
_MOST_CORRELATED = 24


def holders(field: CohortField, subjects: Subjects) -> list[int]:
    """How many subjects ever hold each level."""
    table = subjects.values[field.name]
    return [int((table == code).any(1).sum()) for code in field.codes or []]


def distributions(layout: CohortLayout, sources: Sources) -> Iterator[Distribution]:
    for field in modelled(layout):
        tables = {source: group.values[field.name] for source, group in sources.items()}
        held = {source: table[~np.isnan(table)] for source, table in tables.items()}
        if min(map(len, held.values())) < FEWEST:
            continue
        levels, edges = None, None
        if field.levels:
            levels, counts = _by_level(field, held, next(iter(sources.values())))
        else:
            edges, counts = _by_bin(field, held)
        yield Distribution(
            column=field.name,
            role=field.role,
            levels=levels,
            edges=edges,
            shares={s: (c / c.sum()).round(5).tolist() for s, c in counts.items()},
            missing={s: _missing(layout, tables[s], group.end) for s, group in sources.items()},
        )


def _missing(layout: CohortLayout, table: Numbers, end: Numbers) -> float:
    """Among the visits that record the column and come within a subject's follow-up."""
    absent, starts = np.isnan(table), np.array(layout.period_starts[: table.shape[1]])
    due = starts < end[:, None] if layout.event and layout.event.time else starts <= end[:, None]
    due[:, 0] = True
    return float(absent[(due | ~absent) & ~absent.all(0)].mean())


def _by_level(
    field: CohortField, held: dict[Source, Numbers], basis: Subjects
) -> tuple[list[str], dict[Source, Numbers]]:
    """Rare levels are pooled, since naming one can point at a subject."""
    known = zip(field.levels or [], field.codes or [], holders(field, basis), strict=True)
    common = {code: level for level, code, count in known if count >= FEWEST or count == 0}
    codes = sorted(common) if field.type == "ordinal" else list(common)
    names = [level_text(common[code]) for code in codes]
    counts = {s: np.array([(v == code).sum() for code in codes], float) for s, v in held.items()}
    if any(counts[source].sum() < len(values) for source, values in held.items()):
        names.append(OTHER)
        counts = {s: np.append(c, len(held[s]) - c.sum()) for s, c in counts.items()}
    return names, counts


def _by_bin(
    field: CohortField, held: dict[Source, Numbers]
) -> tuple[list[float] | list[str], dict[Source, Numbers]]:
    edges = bin_edges(field, held)
    counts = {
        s: np.bincount(np.searchsorted(edges[1:-1], v, "right"), minlength=len(edges) - 1)
        for s, v in held.items()
    }
    return shown_edges(field, edges), {s: each.astype(float) for s, each in counts.items()}


def bin_edges(field: CohortField, held: dict[Source, Numbers]) -> Numbers:
    """Round numbers short of the extremes, so that no subject's value is shown."""
    tails = {source: min(0.5, max(0.005, FEWEST / len(v))) for source, v in held.items()}
    low = min(np.quantile(held[source], tail) for source, tail in tails.items())
    high = max(np.quantile(held[source], 1 - tail) for source, tail in tails.items())
    rough = (high - low) / _BINS or 1.0
    unit = 10 ** np.floor(np.log10(rough))
    step = unit * next(k for k in (1, 2, 5, 10) if 1.4 * k * unit >= rough)
    if field.type in ("integer", "date"):
        step = max(step, 1)
    steps = np.arange(np.floor(low / step), np.floor(high / step) + 2) * step
    return np.array([float(f"{edge:.12g}") for edge in steps])


def shown_edges(field: CohortField, edges: Numbers) -> list[float] | list[str]:
    shown = field.decode(edges).cast(pa.string()).to_pylist() if field.type == "date" else None
    return list(shown or edges.tolist())


def correlations(layout: CohortLayout, sources: Sources) -> Correlations | None:
    ordered = [
        each
        for each in measures.features(layout, next(iter(sources.values())), most_visits=2)
        if each.field.type != "categorical"
    ]
    covariates = [each for each in ordered if each.field.role in ("covariate", "modifier")]
    others = [each for each in ordered if each.field.role not in ("covariate", "modifier")]
    chosen = (covariates[: max(8, _MOST_CORRELATED - len(others))] + others)[:_MOST_CORRELATED]
    if len(chosen) < 2:
        return None
    return Correlations(
        columns=[each.label for each in chosen],
        matrices={
            source: [listed(row.round(3)) for row in measures.rank_correlations(chosen, group)]
            for source, group in sources.items()
        },
    )


def trajectories(layout: CohortLayout, sources: Sources) -> Iterator[Curves]:
    for field in layout.of([*layout.outcomes, *layout.repeated] if layout.visit else []):
        if field.type not in ("categorical", "date"):
            means = partial(_means_of, field.name)
            yield _by_arm(layout, sources, field, field.counted_level, _visits(layout), means)


def cumulative_incidence(layout: CohortLayout, sources: Sources) -> Iterator[Curves]:
    if layout.event:
        field, times = layout.by_name[layout.event.status], measures.event_times(layout)
        shown = times.tolist() if layout.event.time else _visits(layout)
        risks = partial(measures.incidence, layout, times=times)
        yield _by_arm(layout, sources, field, field.label(0.0), shown, risks)


def _means_of(name: str, subjects: Subjects) -> Numbers:
    return measures.visit_means(subjects.values[name])


def _visits(layout: CohortLayout) -> list[float] | list[str]:
    if layout.visit and (visit := layout.by_name[layout.visit]).levels:
        return [level_text(visit.label(code)) for code in layout.schedule]
    return layout.schedule


def _by_arm(
    layout: CohortLayout,
    sources: Sources,
    field: CohortField,
    level: float | str | None,
    times: list[float] | list[str],
    measure: Callable[[Subjects], Numbers],
) -> Curves:
    treatment, basis = layout.by_name[layout.treatments[0]], next(iter(sources.values()))
    return Curves(
        column=field.name,
        level=None if level is None else level_text(level),
        treatment=treatment.name,
        times=times,
        curves=[
            Curve(source=source, arm=arm, values=listed(measure(group.take(members))))
            for source, group in sources.items()
            for arm, members in measures.arms(treatment, group, basis).items()
            if len(members) >= FEWEST
        ],
    )
