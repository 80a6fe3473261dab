"""What a derivation job runs."""

import torch

from cohortsmith import __version__
from cohortsmith.errors import Notice
from cohortsmith.frengression.fit import Progress
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.model.deriving.changes import derive_model
from cohortsmith.model.deriving.population import fit_population, read_population
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.private.deriving import with_private_past
from cohortsmith.model.private.scope import guarantee_of
from cohortsmith.model.storage.archive import pack, unpack
from cohortsmith.model.study.preparation import resolved_study
from cohortsmith.registry.attempts import Attempt
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import Document
from cohortsmith.registry.versions import Lineage, Step, Version, VersionContent
from cohortsmith.spec.derive import Changes, DeriveRequest
from cohortsmith.spec.study import Training
from cohortsmith_workers.private import PRIVACY_WARNINGS, fit_private_past

_OF_REPLACED_COVARIATES = ("population_outside", *PRIVACY_WARNINGS)


def run_derive(
    registry: Registry, attempt: Attempt, order: Document, device: torch.device, report: Progress
) -> None:
    own = {key: value for key, value in order.items() if key not in ("parent", "dataset")}
    request = DeriveRequest.model_validate(own)
    report("reading", 0.0)
    version = registry.versions.get(order["parent"])
    parent = unpack(registry.blobs.get(version.blob))
    step = Step(
        parent=version.ref,
        parent_sha256=version.sha256,
        changes=_shown(request.changes),
        seed=request.seed,
        job=attempt.job,
        release=__version__,
    )
    # The warnings of replaced parts go with them.
    outdated = {"margin_far_from_data", *_OF_REPLACED_COVARIATES * request.replaces_covariates}
    population, warnings = None, [w for w in version.warnings if w.code not in outdated]
    if request.population:
        dataset, load = registry.datasets.open(request.population.dataset)
        table = read_population(parent, dataset.columns, load)
        generator, steps = (
            torch.Generator().manual_seed(request.seed),
            version.lineage.settings.max_steps,
        )
        session = Session(generator, device, steps, lambda done: report("covariates", done / 2))
        population, step.population_sha256 = (
            fit_population(table, request.seed, session),
            dataset.sha256,
        )
        warnings += table.warnings
    terms, of_privacy = version.privacy, [w for w in warnings if w.code in PRIVACY_WARNINGS]
    if request.privacy:
        private, terms, of_privacy = fit_private_past(
            registry,
            order["dataset"],
            version,
            request,
            lambda stage, done: report(stage, done / 2),
        )
        parent, warnings = with_private_past(parent, private), warnings + of_privacy
    model, found = derive_model(parent, request.changes, population, report)
    report("saving", 0.99)
    lineage = {"parent": version.ref, "steps": [*version.lineage.steps, step]}
    content = VersionContent(
        description=request.description,
        study=version.study,
        privacy=guarantee_of(model),
        warnings=warnings + found,
        lineage=version.lineage.model_copy(update=lineage),
    )
    if model.privacy and not parent.privacy:
        content = _inheriting_nothing(model, version, step, request.description, of_privacy)
    content.privacy = content.privacy.with_terms_of(terms)
    content.rules = model.rule_summaries
    registry.versions.create(
        attempt, order["model"], content, pack(model), draft=bool(request.draft)
    )


def _shown(changes: Changes) -> Document:
    return changes.model_dump(mode="json", exclude_defaults=True)


def _inheriting_nothing(
    model: FittedModel, parent: Version, step: Step, description: str | None, warnings: list[Notice]
) -> VersionContent:
    """For a private version whose parent is not: it keeps only what users have asked for."""
    asked, changes = (
        parent.lineage.study,
        model.changes.model_copy(update={"privacy": model.privacy}),
    )
    return VersionContent(
        description=description,
        study=resolved_study(asked, model.columns),
        privacy=guarantee_of(model),
        warnings=[warning for warning in warnings if warning.code != "outcomes_not_private"],
        lineage=Lineage(
            study=asked,
            job=step.job,
            seed=step.seed,
            settings=Training(),
            device="cpu",
            release=step.release,
            steps=[
                step.model_copy(
                    update={"parent": None, "parent_sha256": None, "changes": _shown(changes)}
                )
            ],
        ),
    )
