"""Describes Y(x): its mean, its quantiles and, for levels, their probabilities."""

from itertools import product

import numpy as np

from cohortsmith.analysis.common import chosen_outcomes, distinct_warnings, subgroup_caution
from cohortsmith.analysis.integration import Integrator
from cohortsmith.analysis.uncertainty import IDENTITY, PROBABILITY, estimate, interval_obstacle
from cohortsmith.errors import Faults, Notice
from cohortsmith.model.eligibility import Eligibility
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import Field, Layout
from cohortsmith.model.regime import Regime
from cohortsmith.spec.base import Level, level_text
from cohortsmith.spec.queries import Intervention, MarginsRequest
from cohortsmith.spec.results import Margin

_DEFAULT_DOSES = 9
_MOST_DEFAULTS = 100


def describe_margins(
    model: FittedModel, request: MarginsRequest, where: str
) -> tuple[list[Margin], list[Notice]]:
    layout, faults = model.layout, Faults("invalid_request")
    outcomes = chosen_outcomes(layout, request, faults, where)
    eligibility = Eligibility.check(model, request, faults, where)
    interventions = request.do or _default_interventions(layout, faults, where)
    regimes = [
        Regime.check(layout, each, faults, where, "do", k) for k, each in enumerate(interventions)
    ]
    faults.raise_any()

    integrator = Integrator(model, eligibility, where)
    margins, warnings = [], [subgroup_caution(eligibility)]
    for regime in regimes:
        potentials, extrapolated = integrator.potentials(regime, outcomes)
        warnings.append(obstacle := interval_obstacle(integrator, extrapolated=extrapolated))
        for index, field in outcomes.items():
            potential, mean = potentials[index], potentials[index].mean()
            transform = PROBABILITY if field.type == "binary" and 0 < mean.value < 1 else IDENTITY
            result = estimate(
                [(1, mean)], transform, request.level, model.simulator.outcomes[index], integrator
            )
            quantiles = potential.quantiles(request.quantiles)
            shares = None
            if field.levels:
                shares = dict(zip(map(level_text, field.levels), potential.shares(), strict=True))
            margins.append(
                Margin(
                    do=regime.echo,
                    outcome=field.name,
                    outcome_level=field.counted_level,
                    mean=mean.value,
                    interval=None if obstacle else result.interval,
                    mc_error=result.mc_error,
                    quantiles={
                        str(p): field.label(q)
                        for p, q in zip(request.quantiles, quantiles, strict=True)
                    },
                    probabilities=shares,
                    extrapolated=extrapolated,
                )
            )
    return margins, distinct_warnings(warnings)


def _default_interventions(layout: Layout, faults: Faults, where: str) -> list[Intervention]:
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


def _even_doses(field: Field) -> list[Level]:
    assert field.span is not None
    return [float(dose) for dose in np.linspace(field.span[0], field.span[1], _DEFAULT_DOSES)]
