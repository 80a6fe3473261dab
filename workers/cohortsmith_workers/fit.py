"""What a fit job runs."""

from collections.abc import Callable

import torch

from cohortsmith import __version__
from cohortsmith.model.archive import pack
from cohortsmith.model.fitting import fit_model
from cohortsmith.model.study import prepare_study
from cohortsmith.registry.attempts import Attempt
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import Document
from cohortsmith.registry.versions import Lineage, VersionContent
from cohortsmith.spec.study import FitRequest


def run_fit(
    registry: Registry,
    attempt: Attempt,
    order: Document,
    device: torch.device,
    report: Callable[[str, float], None],
) -> None:
    request = FitRequest.model_validate(order)
    report("reading", 0.0)
    dataset, load = registry.datasets.open(request.dataset)
    prepared = prepare_study(
        request.study, request.training, dataset.columns, load, registry.settings
    )
    model, warnings = fit_model(
        prepared, request.training, seed=request.seed, device=device, report=report
    )
    report("saving", 0.99)
    content = VersionContent(
        description=request.description,
        study=prepared.study,
        warnings=prepared.warnings + warnings,
        lineage=Lineage(
            dataset=dataset.id,
            dataset_sha256=dataset.sha256,
            study=request.study,
            job=attempt.job,
            seed=request.seed,
            settings=request.training,
            device=device.type,
            release=__version__,
            subjects_used=model.subjects,
            subjects_dropped=prepared.dropped,
        ),
    )
    registry.versions.create(attempt, request.model, content, pack(model))
