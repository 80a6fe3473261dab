"""Describes Y(x): its mean, quantiles and levels' probabilities, or an event's risk."""

from itertools import product

import numpy as np

from cohortsmith.analysis.among import Among
from cohortsmith.analysis.common import (
    Entry,
    borrow_intervals,
    cautions,
    chosen_entries,
    distinct_warnings,
    for_fitted_margins,
    wanted_by,
)
from cohortsmith.analysis.integration import Integrator, Results
from cohortsmith.analysis.subjects.averaging import check_selection, integrator_for
from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.analysis.uncertainty import IDENTITY, PROBABILITY, estimate
from cohortsmith.errors import Faults, Notice
from cohortsmith.model.field import CohortField
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.sampling.eligibility import Eligibility
from cohortsmith.model.sampling.regime import Regime
from cohortsmith.spec.base import Level, level_text
from cohortsmith.spec.queries import Intervention, MarginsRequest
from cohortsmith.spec.results import Margin

_DEFAULT_DOSES = 9  # the range in eighths
_MOST_DEFAULTS = 100  # each is an integration of its own


def describe_margins(
    model: FittedModel, request: MarginsRequest, where: str, subjects: Subjects | None = None
) -> tuple[list[Margin], list[Notice]]:
    """`subjects` is the upload that the request names, if any."""
    layout, faults = model.layout, Faults("invalid_request")
    entries = chosen_entries(model, request, layout.responses, faults, where)
    eligibility = Eligibility.check(model, request, faults, where)
    interventions = request.do or _default_interventions(layout, faults, where)
    regimes = [
        Regime.check(layout, each, faults, where, "do", k) for k, each in enumerate(interventions)
    ]
    among = Among.check(model, request.among, regimes, faults, where)
    check_selection(request, faults, where)
    faults.raise_any()

    integrator = integrator_for(
        model, eligibility, wanted_by(entries, request), regimes, where, among, subjects
    )
    entries = [entry for entry in entries if integrator.has_values(entry.key)]
    margins, warnings = [], list[Notice]()
    for regime in regimes:
        results = integrator.results(regime)
        warnings += cautions(integrator, regime, results)
        margins += [_describe(entry, regime, results, request, integrator) for entry in entries]
    if kept := for_fitted_margins(request, entries, integrator):
        fitted, warnings = describe_margins(model.as_fitted, kept, where, subjects)
        borrow_intervals(margins, fitted, {"do", "outcome", "time"})
    warnings += subjects.warnings if subjects else []
    return margins, distinct_warnings(warnings)


def _describe(
    entry: Entry, regime: Regime, results: Results, request: MarginsRequest, integrator: Integrator
) -> Margin:
    field, quantiles, shares = entry.field, {}, None
    if entry.key is None:
        assert results.risk is not None
        mean = results.risk.by(entry.tick)
    else:
        potential = results.outcomes[entry.key]
        mean, found = potential.mean(), potential.quantiles(request.quantiles)
        quantiles = {str(p): field.label(q) for p, q in zip(request.quantiles, found, strict=True)}
        if field.levels:
            shares = dict(zip(map(level_text, field.levels), potential.shares(), strict=True))
    is_chance = (entry.key is None or field.type == "binary") and 0 < mean.value < 1
    transform = PROBABILITY if is_chance else IDENTITY
    result = estimate(
        [(1, mean)], transform, request.level, integrator, extrapolated=results.extrapolated
    )
    return Margin(
        do=regime.echo,
        outcome=field.name,
        outcome_level=entry.level,
        time=entry.time,
        mean=mean.value,
        interval=result.interval,
        mc_error=result.mc_error,
        quantiles=quantiles,
        probabilities=shares,
        extrapolated=results.extrapolated,
    )


def _default_interventions(layout: CohortLayout, faults: Faults, where: str) -> list[Intervention]:
    """Every arm, and evenly spaced doses."""
    choices: list[list[Level]] = [
        field.levels or _even_doses(field) for field in layout.of(layout.treatments)
    ]
    if np.prod([float(len(each)) for each in choices]) > _MOST_DEFAULTS:
        faults.add(
            [where, "do"], "These treatments have too many combinations. List those wanted in `do`."
        )
        return []
    return [dict(zip(layout.treatments, values, strict=True)) for values in product(*choices)]


def _even_doses(field: CohortField) -> list[Level]:
    assert field.span is not None
    return [float(dose) for dose in np.linspace(field.span[0], field.span[1], _DEFAULT_DOSES)]
