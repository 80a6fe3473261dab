"""Fits a declared study through the mechanisms."""

from dataclasses import replace

import polars as pl

from cohortsmith.errors import InvalidError
from cohortsmith.frengression.fit import Progress
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.fitting import is_finite
from cohortsmith.model.private.declaration import Declaration
from cohortsmith.model.private.rows import declared_data
from cohortsmith.model.rules.checking import with_checked_rules
from cohortsmith.model.study.selection import Loader
from cohortsmith.model.study.tensors import kind_of
from cohortsmith.privacy.domains import PublicDomain, PublicDomains
from cohortsmith.privacy.fit import fit_privately
from cohortsmith.privacy.mechanisms import Mechanisms
from cohortsmith.spec.privacy import LARGEST_EPSILON


def fit_private_model(
    declaration: Declaration, load: Loader, mechanisms: Mechanisms, *, seed: int, report: Progress
) -> FittedModel:
    data = declared_data(declaration, load(declaration.columns_read))
    privacy, layout = declaration.privacy, declaration.layout.model_copy(deep=True)
    fit = fit_privately(
        data, _domains(declaration), privacy.generator, mechanisms.budget, seed=seed, report=report
    )
    if layout.event and (events := fit.model.events):
        layout.event.horizon = layout.event.thin_after = float(events.time_of(events.mesh[-1]))
    model = FittedModel(
        layout,
        fit.model,
        None,
        fit.subjects,
        identified=True,
        privacy=privacy,
        has_fitted_outcomes=declaration.reads_outcomes,
    )
    if not is_finite(model):
        raise InvalidError("fit_diverged", "The private fit did not converge. Narrow the domain.")
    return with_checked_rules(model)


def fit_to_nobody(declaration: Declaration) -> FittedModel:
    """A model of the declared shape, on which a request can be tried before anything is spent."""
    quick = declaration.privacy.model_copy(update={"generator": "neural"})
    return fit_private_model(
        replace(declaration, privacy=quick),
        lambda names: pl.DataFrame(schema=dict.fromkeys(names, pl.String)),
        Mechanisms(LARGEST_EPSILON, 1e-6),
        seed=0,
        report=lambda stage, done: None,
    )


def _domains(declaration: Declaration) -> PublicDomains:
    def of(names: list[str]) -> tuple[PublicDomain, ...]:
        return tuple(map(domain, names))

    def domain(name: str) -> PublicDomain:
        declared = declaration.columns[name]
        field, kind = declared.field, kind_of(declared.field)
        if field.codes is None:
            assert field.span is not None
            return PublicDomain(kind, (), field.span, declared.grid, declared.nullable)
        # A g that is to join another fit's f and h takes on their codes, so it must not use them.
        kind = kind if declaration.reads_outcomes else "nominal"
        return PublicDomain(kind, tuple(sorted(field.codes)), nullable=declared.nullable)

    layout = declaration.layout
    return PublicDomains(
        of(layout.covariates),
        of(layout.visit_covariates),
        of(layout.treatments),
        of(layout.outcomes) if declaration.reads_outcomes else None,
        declaration.periods.quiet if declaration.periods else 0.0,
    )
