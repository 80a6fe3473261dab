"""Real or sampled rows as one entry for each subject, in the method's numbers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.fitted import Population
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.model.study.clusters import cluster_numbers
from cohortsmith.model.study.entry import entry_times
from cohortsmith.model.study.panel import Panel
from cohortsmith.model.study.preparation import PreparedStudy
from cohortsmith.model.trial.reading import RealTable
from cohortsmith.spec.queries import SampleRequest

Positions = NDArray[np.intp]


@dataclass(frozen=True)
class Subjects:
    """Each of `values` is [subjects, visits], or [subjects, 1] if it is recorded once.

    An event's status is the final one. `end` is the time, or the visit's, when follow-up ended.
    Where some enter late, each is at risk after their `entry`.
    """

    values: dict[str, Numbers]
    end: Numbers
    entry: Numbers | None = None
    clusters: Positions | None = None

    @property
    def entries(self) -> Numbers:
        return np.full(len(self), -np.inf) if self.entry is None else self.entry

    def __len__(self) -> int:
        return len(self.end)

    def take(self, which: Positions | slice) -> "Subjects":
        return Subjects(
            {name: v[which] for name, v in self.values.items()},
            self.end[which],
            None if self.entry is None else self.entry[which],
            None if self.clusters is None else self.clusters[which],
        )

    @staticmethod
    def join(parts: Sequence["Subjects"]) -> "Subjects":
        """Their values and ends alone."""
        values = {n: np.concatenate([part.values[n] for part in parts]) for n in parts[0].values}
        return Subjects(values, np.concatenate([part.end for part in parts]))


@dataclass(frozen=True)
class Real:
    """A dataset's subjects. `outside` is, by column, the share that a declared domain excludes.

    `study` has the rows as an ordinary fit reads them, in which rules are sought. `tables` has
    those of each table, if there are several or it is stacked.
    """

    dataset: str
    subjects: Subjects
    outside: dict[str, float] | None = None
    study: PreparedStudy | None = None
    tables: Mapping[str, RealTable] | None = None


def modelled(layout: CohortLayout) -> list[CohortField]:
    return layout.with_role(
        "modifier", "covariate", "treatment", "outcome", "status", "time", "other"
    )


def before_treatment(layout: CohortLayout) -> dict[str, int]:
    """The columns with a value that no treatment can have touched, and the last such visit."""
    before = layout.pre_treatment
    measurements = {each.field.name for each in before.measurements}
    names = [name for name in layout.covariates if name not in measurements]
    names += [] if layout.early else layout.visit_covariates
    return dict.fromkeys(names, 0) | {name: each.visit for name, each in before.latest.items()}


def real_subjects(layout: CohortLayout, panel: Panel) -> Subjects:
    subjects = _arrange(layout, panel.frame, panel.is_first, panel.visits, panel.final_visits)
    clusters = cluster_numbers(layout, panel)
    return replace(subjects, entry=entry_times(layout, panel), clusters=clusters)


def sampled_blocks(population: Population, request: SampleRequest, seed: int) -> Iterator[Subjects]:
    """Read from the very rows that a user would be sent."""
    layout = population.layout
    for batch in Cohort(population, request, seed, "body").batches():
        frame = pl.DataFrame(batch)
        is_first, visits = np.ones(frame.height, np.bool_), np.zeros(frame.height, np.intp)
        if layout.visit:
            is_first = frame[layout.with_role("subject")[0].name].is_first_distinct().to_numpy()
            visits = layout.visits_of(frame[layout.visit])
        yield _arrange(layout, frame, is_first, visits, visits)


def sampled_subjects(population: Population, request: SampleRequest, seed: int) -> Subjects:
    return Subjects.join(list(sampled_blocks(population, request, seed)))


def _encode(field: CohortField, frame: pl.DataFrame) -> Numbers:
    series = frame[field.name]
    if isinstance(series.dtype, pl.Categorical | pl.Enum):
        series = series.cast(pl.String)
    codes = field.encode(series)
    if field.codes:  # a replaced population may lack a real level, which is not a missing value
        codes[np.isnan(codes) & series.is_not_null().to_numpy()] = min(field.codes) - 1
    return codes


def _arrange(
    layout: CohortLayout,
    frame: pl.DataFrame,
    is_first: NDArray[np.bool_],
    visits: Positions,
    final_visits: Positions,
) -> Subjects:
    owners, is_last = is_first.cumsum() - 1, np.roll(is_first, -1)
    values = {}
    for field in (each for each in modelled(layout) if each.name in frame):
        codes = _encode(field, frame)
        if field.role == "outcome" or field.name in layout.repeated or field.varies:
            table = np.full((int(is_first.sum()), len(layout.schedule)), np.nan)
            table[owners, visits] = codes
            if field.role == "outcome":
                table[:, ~np.array(layout.measured[layout.outcomes.index(field.name)])] = np.nan
        elif field.role == "treatment":  # an arm may be blank at some visits
            table = np.fmax.reduceat(codes, np.flatnonzero(is_first))[:, None]
        else:
            table = codes[is_last if field.role in ("status", "time") else is_first, None]
        values[field.name] = table
    if layout.event and layout.event.time:
        return Subjects(values, values[layout.event.time][:, 0])
    return Subjects(values, np.array(layout.schedule)[final_visits[is_last]])


def design_matrix(columns: Sequence[tuple[CohortField, Numbers]], rows: int) -> Numbers:
    """Standard scores and levels' indicators. A missing value is the mean, and is marked."""
    parts = [np.empty((rows, 0))]
    for field, values in columns:
        absent = np.isnan(values)
        if absent.all():
            continue
        if field.type == "categorical" and field.codes:
            parts.append((values[:, None] == np.array(field.codes[1:])).astype(float))
        elif spread := np.nanstd(values):
            parts.append(np.where(absent, 0, (values - np.nanmean(values)) / spread)[:, None])
        if absent.any():
            parts.append(absent[:, None].astype(float))
    return np.concatenate(parts, 1)
