"""The private parts of fits, derivations and reports."""

from cohortsmith.analysis.noise import noise_warnings
from cohortsmith.analysis.report.declared import declared_rows
from cohortsmith.analysis.report.repeated_ids import repeated_id_score
from cohortsmith.analysis.report.schema import Report
from cohortsmith.analysis.report.subjects import Real
from cohortsmith.errors import Notice
from cohortsmith.frengression.fit import Progress
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.private.declaration import Declaration
from cohortsmith.model.private.deriving import declare_past
from cohortsmith.model.private.fitting import fit_private_model
from cohortsmith.model.private.scope import guarantee_of
from cohortsmith.model.private.source import assumptions, declare_fit
from cohortsmith.model.private.warnings import privacy_warnings
from cohortsmith.model.rules.study import rule_warnings
from cohortsmith.privacy.mechanisms import Mechanisms
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.versions import Lineage, Version, VersionContent
from cohortsmith.spec.derive import DeriveRequest
from cohortsmith.spec.privacy import STATEMENTS, Privacy, PrivacyRequest
from cohortsmith.spec.study import FitRequest
from cohortsmith.tables.written import WrittenTable

PRIVACY_WARNINGS = (
    "outcomes_not_private",
    "privacy_noise_large",
    "epsilon_large",
    "delta_large",
    "coarse_feedback",
    "columns_vary",
    "no_budget",
)
_NO_BUDGET = Notice(
    code="no_budget",
    detail="The dataset had no privacy budget when this version was made, so nothing limits what "
    "its releases reveal together. Set one with PUT /v1/datasets/{id}/budget.",
)


def fit_private_version(
    registry: Registry, request: FitRequest, lineage: Lineage, report: Progress
) -> tuple[FittedModel, VersionContent]:
    table = registry.datasets.open_written(request.dataset)
    declaration = declare_fit(request, table, registry.settings)
    model, guarantee, warnings = _release(registry, declaration, table, request.seed, report)
    return model, VersionContent(
        description=request.description,
        study=declaration.study,
        privacy=guarantee,
        warnings=[*warnings, *rule_warnings(model.columns)],
        lineage=lineage,
    )


def fit_private_past(
    registry: Registry, dataset: str, parent: Version, request: DeriveRequest, report: Progress
) -> tuple[FittedModel, Privacy, list[Notice]]:
    """A model of g alone, with its own guarantee, and the warnings of a version that has it."""
    assert request.privacy is not None
    table = registry.datasets.open_written(dataset)
    declaration = declare_past(parent.lineage.study, request.privacy, table, registry.settings)
    model, guarantee, warnings = _release(registry, declaration, table, request.seed, report)
    partly = Notice(code="outcomes_not_private", detail=STATEMENTS["covariates_only"])
    return model, guarantee, [partly, *warnings]


def _release(
    registry: Registry, declaration: Declaration, table: WrittenTable, seed: int, report: Progress
) -> tuple[FittedModel, Privacy, list[Notice]]:
    mechanisms = Mechanisms(declaration.privacy.epsilon, declaration.privacy.delta)
    model = fit_private_model(declaration, table.load, mechanisms, seed=seed, report=report)
    terms = Privacy(
        unit="subject" if declaration.study.subject else "row", assumptions=assumptions(table)
    )
    warnings = [*noise_warnings(model), *privacy_warnings(declaration, model)]
    if registry.budgets.get(table.dataset).epsilon is None:
        warnings.append(_NO_BUDGET)
    return model, guarantee_of(model).with_terms_of(terms), warnings


def private_rows(
    registry: Registry, dataset: str, version: Version, model: FittedModel, privacy: PrivacyRequest
) -> Real:
    """For a report, which is not private, and so takes any dataset."""
    table, study = registry.datasets.open_written(dataset), version.lineage.study
    declaration = declare_past(study, privacy, table, registry.settings, for_release=False)
    return declared_rows(dataset, model.columns, declaration, table.load)


def add_private_checks(registry: Registry, report: Report, real: Real, version: Version) -> None:
    """What a private fit cannot say of the rows, its curator's report can."""
    if version.lineage.study.subject is not None:
        return
    dataset, load = registry.datasets.open(real.dataset)
    if score := repeated_id_score(dataset.columns, load, set(version.privacy.domain or ())):
        report.scores.insert(0, score)
        report.warnings.append(Notice(code=score.name, detail=score.reading))
