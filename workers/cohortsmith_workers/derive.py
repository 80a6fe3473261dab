"""What a derivation job runs."""

import torch

from cohortsmith import __version__
from cohortsmith.frengression.fit import Report
from cohortsmith.frengression.training import Session
from cohortsmith.model.archive import pack, unpack
from cohortsmith.model.deriving import derive_model
from cohortsmith.model.population import fit_population, read_population
from cohortsmith.registry.attempts import Attempt
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import Document
from cohortsmith.registry.versions import Step, VersionContent
from cohortsmith.spec.derive import DeriveRequest


def run_derive(
    registry: Registry, attempt: Attempt, order: Document, device: torch.device, report: Report
) -> None:
    request = DeriveRequest.model_validate({k: v for k, v in order.items() if k != "parent"})
    report("reading", 0.0)
    version = registry.versions.get(order["parent"])
    parent = unpack(registry.blobs.get(version.blob))
    step = Step(
        parent=version.ref,
        parent_sha256=version.sha256,
        changes=request.changes.model_dump(mode="json", exclude_defaults=True),
        seed=request.seed,
        job=attempt.job,
        release=__version__,
    )
    # The warnings of replaced parts go with them.
    outdated = {"margin_far_from_data", *(["population_outside"] if request.population else [])}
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
    model, found = derive_model(parent, request.changes, population, report)
    report("saving", 0.99)
    lineage = {"parent": version.ref, "steps": [*version.lineage.steps, step]}
    content = VersionContent(
        description=request.description,
        study=version.study,
        warnings=warnings + found,
        lineage=version.lineage.model_copy(update=lineage),
    )
    registry.versions.create(attempt, order["model"], content, pack(model))
