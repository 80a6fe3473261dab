"""The regression that a statistician would run, on the real rows and on a large cohort."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import stdtrit

from cohortsmith.analysis.report import estimation
from cohortsmith.analysis.report.late_entry import sampled_like
from cohortsmith.analysis.report.measures import FEWEST
from cohortsmith.analysis.report.schema import (
    Coefficient,
    Comparison,
    Omission,
    Regression,
    RegressionKind,
    Score,
)
from cohortsmith.analysis.report.subjects import Subjects, before_treatment
from cohortsmith.errors import RefusalError
from cohortsmith.frengression.numerics.screening import independent_terms
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import CohortLayout
from cohortsmith.spec.base import level_text

_FOR_EACH_TERM = 10  # subjects or events; the usual rule for a stable regression
_GOOD = 0.35  # standard errors; no conclusion turns on so small a gap
_MOST_TERMS = 100  # bounds the time, and the plot
_TIMES_AS_MANY = 100  # the cohort's own noise is then a tenth of a standard error
_FEWEST_SUBJECTS, _MOST_VISITS, _MOST_CELLS = 4000, 400_000, 10**7  # bound the time and memory
_SLOWER = 10  # a chosen margin can stream slowly, and is meant to differ anyway
_SPREADS = 3  # of the noise's own score
_ALIASED = 1e-4  # of a term's standard deviation is left by those before it
_SEPARATED = 50  # a standard error this wide, on the log scale, means an infinite estimate
_SEED = 3  # the report's other cohorts have 0 to 2


@dataclass(frozen=True)
class _Term:
    """A level's indicator if it has a `code`, which is NaN for a missing value. Else a slope."""

    field: CohortField
    visit: int
    code: float | None = None
    reference: float | None = None
    mean: float = 0.0

    def of(self, subjects: Subjects) -> Numbers:
        values = subjects.values[self.field.name][:, self.visit]
        if self.code is None:
            return np.where(np.isnan(values), self.mean, values)
        return 1.0 * (np.isnan(values) if math.isnan(self.code) else values == self.code)

    def level(self, code: float | None) -> str | None:
        if code is None:
            return None
        return "(missing)" if math.isnan(code) else level_text(self.field.label(code))


def compare_regressions(model: FittedModel, real: Subjects) -> Comparison:
    """Its `regressions`, their score, and what was `omitted`."""
    layout, found, planned = model.layout, Comparison(), []
    for field in layout.of(layout.responses):
        try:
            planned.append(_Analysis(model, field, real))
        except RefusalError as refusal:
            detail = f"There is no regression of {field.name!r}: {refusal}"
            found.omitted.append(
                Omission(parts=["regressions"], code="no_regression", detail=detail)
            )
    if not planned:
        return found
    width = len(layout.fields) * len(layout.schedule) + max(len(each.terms) for each in planned)
    most = min(_MOST_VISITS // model.simulator.cost, _MOST_CELLS // width)
    if model.changes.margin:
        most //= _SLOWER
    size = max(_FEWEST_SUBJECTS, min(_TIMES_AS_MANY * len(real), most))
    cohort = sampled_like(model, real, size, _SEED)
    found.regressions = [each.beside(cohort) for each in planned]
    found.scores += _scores(found.regressions)
    return found


class _Analysis:
    """One response's main-effects regression, as the real subjects allow it."""

    def __init__(self, model: FittedModel, field: CohortField, real: Subjects) -> None:
        layout, self._field = model.layout, field
        self._layout, self._visit = layout, 0
        if field.levels != model.columns.by_name[field.name].levels and field.role == "outcome":
            raise RefusalError("its margin was replaced by one of another kind.")
        if layout.cluster and real.clusters is None:
            raise RefusalError("this version reads the rows without their clusters.")
        self._kind: RegressionKind = "cox"
        if field.role == "outcome":
            self._kind = "logistic" if field.type == "binary" else "linear"
            counts = (~np.isnan(real.values[field.name])).sum(0)
            # The last visit, unless most of those who were ever measured had left by then.
            self._visit = int(np.flatnonzero(2 * counts >= counts.max())[-1])
            if self._visit < layout.pre_treatment.visits:
                raise RefusalError("most subjects have it only before treatment.")
        self._real = real = self._usable(real)
        terms = list(_terms(layout, real, self._visit))
        if len(terms) > _MOST_TERMS:
            raise RefusalError(f"it would have {len(terms):,} terms; the limit is {_MOST_TERMS}.")
        self.terms = [terms[k] for k in _independent(_table(terms, real))] if terms else []
        count, unit = self._information(real)
        if not self.terms or count < _FOR_EACH_TERM * len(self.terms):
            raise RefusalError(
                f"it has {count:,} {unit} for {len(self.terms)} term(s), and needs "
                f"{_FOR_EACH_TERM} for each."
            )

    def _response(self, subjects: Subjects) -> Numbers:
        values = subjects.values[self._field.name][:, self._visit]
        return 1.0 * (values == 0) if self._kind == "cox" else values

    def _usable(self, subjects: Subjects) -> Subjects:
        usable = ~np.isnan(self._response(subjects)) & (subjects.end > subjects.entries)
        return subjects.take(np.flatnonzero(usable))

    def _information(self, subjects: Subjects) -> tuple[int, str]:
        response = self._response(subjects)
        if self._kind == "linear":
            return len(response), "subjects"
        events = int(response.sum())
        return (events if self._kind == "cox" else min(events, len(response) - events)), "events"

    def _fit(self, subjects: Subjects) -> tuple[Numbers, Numbers]:
        """Coefficients and standard errors in each column's unit; NaN where there is none."""
        found = np.full((2, len(self.terms)), np.nan)
        table, response = _table(self.terms, subjects), self._response(subjects)
        kept, varies = _independent(table), self._kind == "cox" or len(np.unique(response)) > 1
        if kept and self._information(subjects)[0] > len(kept) + 1 and varies:
            spreads, clusters = table[:, kept].std(0), subjects.clusters
            terms = (table[:, kept] - table[:, kept].mean(0)) / spreads
            if self._kind == "cox":
                fit = estimation.cox(terms, subjects.entries, subjects.end, response > 0, clusters)
            else:
                regress = estimation.linear if self._kind == "linear" else estimation.logistic
                fit = regress(terms, response, clusters)
            finite = (self._kind == "linear") | (fit.errors < _SEPARATED)
            found[:, kept] = np.where(finite, [fit.coefficients, fit.errors] / spreads, np.nan)
        return found[0], found[1]

    def beside(self, cohort: Subjects) -> Regression:
        real, cohort = self._real, self._usable(cohort)
        freedom = len(real) - len(self.terms) - 1 if self._kind == "linear" else math.inf
        if real.clusters is not None:
            freedom = max(1, len(np.unique(real.clusters)) - 2)
        reach = float(stdtrit(freedom, 0.975))
        columns = zip(self.terms, *self._fit(real), *self._fit(cohort), strict=True)
        return Regression(
            outcome=self._field.name,
            kind=self._kind,
            time=None if self._kind == "cox" else self._layout.time_label(self._visit),
            subjects={"real": len(real), "synthetic": len(cohort)},
            coefficients=[
                Coefficient(
                    column=term.field.name,
                    level=term.level(term.code),
                    reference=term.level(term.reference),
                    sd=term.of(real).std(),
                    real=value,
                    standard_error=error,
                    interval=(value - reach * error, value + reach * error),
                    synthetic=None if math.isnan(made) else made,
                    mc_error=None if math.isnan(made) else noise,
                )
                for term, value, error, made, noise in columns
                if error > 0
            ],
        )


def _terms(layout: CohortLayout, real: Subjects, visit: int) -> Iterator[_Term]:
    """No term rests on fewer than `FEWEST` subjects: a rarer level joins the reference."""
    given = {name: visit * (name in layout.repeated) for name in layout.treatments}
    for name, at in (given | before_treatment(layout)).items():
        field = layout.by_name[name]
        values = real.values[field.name][:, at]
        held = values[~np.isnan(values)]
        if field.codes and (field.type != "ordinal" or field.role == "treatment"):
            common = [code for code in field.codes if (held == code).sum() >= FEWEST]
            yield from (_Term(field, at, code, common[0]) for code in common[1:])
        elif len(held) and (held != np.median(held)).sum() >= FEWEST:
            yield _Term(field, at, mean=float(held.mean()))
        if FEWEST <= len(held) <= len(values) - FEWEST:
            yield _Term(field, at, math.nan)


def _table(terms: list[_Term], subjects: Subjects) -> Numbers:
    return np.column_stack([term.of(subjects) for term in terms])


def _independent(table: Numbers) -> list[int]:
    """The columns that vary, and that earlier ones do not determine."""
    if len(table) < 2:
        return []
    varies = np.flatnonzero(np.ptp(table, axis=0) > 0)
    standard = (table[:, varies] - table[:, varies].mean(0)) / table[:, varies].std(0)
    terms = torch.from_numpy(np.column_stack([np.ones(len(table)), standard]))
    kept = independent_terms(terms.T @ terms / len(terms), torch.tensor(_ALIASED**2))
    return [int(varies[k - 1]) for k in kept[1:].tolist()]


def _scores(regressions: list[Regression]) -> Iterator[Score]:
    compared = [
        (abs(c.synthetic - c.real) / c.standard_error, c.mc_error / c.standard_error, c, each)
        for each in regressions
        for c in each.coefficients
        if c.synthetic is not None and c.mc_error is not None
    ]
    if not compared:
        return
    gaps, noise = np.array([row[:2] for row in compared]).T
    widest, _, term, regression = compared[int(gaps.argmax())]
    # What a perfect model would score, and its spread: each gap is then half-normal.
    floor = float(noise.mean()) * math.sqrt(2 / math.pi)
    spread = math.sqrt(noise @ noise * (1 - 2 / math.pi)) / len(noise)
    limit = max(_GOOD, floor + _SPREADS * spread)
    flagged = gaps.mean() > limit
    reading = (
        f"A regression on the samples {'departs from' if flagged else 'is close to'} that on the "
        f"real rows; good is up to {limit:.2f}"
        f"{', given the noise of the cohort' * (limit > _GOOD)}. The widest gap is {widest:.2f}, "
        f"for {term.column!r} on {regression.outcome!r}."
    )
    yield Score(
        name="regressions",
        topic="likeness",
        title="Mean gap in a coefficient, in standard errors",
        synthetic=gaps.mean(),
        real=floor,
        real_basis="What the cohort's own noise would score if the coefficients were equal.",
        real_seen_in_training=True,
        verdict="flagged" if flagged else "good",
        reading=reading,
    )
