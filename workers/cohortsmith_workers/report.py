"""What a report job runs, and how one comes to follow each new version."""

import logging
from collections.abc import Callable

import torch

from cohortsmith.analysis.report.schema import Omission
from cohortsmith.errors import InvalidError, NotFoundError, UnavailableError
from cohortsmith.model.archive import unpack
from cohortsmith.model.panel import Panel
from cohortsmith.model.study import prepare_study
from cohortsmith.registry.attempts import Attempt
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import Document
from cohortsmith.registry.versions import Version
from cohortsmith.spec.study import FitRequest

log = logging.getLogger(__name__)


def queue_report(registry: Registry, attempt: Attempt) -> None:
    """After a job that made a version. If this fails, the first request queues it instead."""
    job = registry.jobs.get(attempt.job)
    if registry.settings.automatic_reports and job.kind in ("fit", "derive") and job.result:
        try:
            registry.reports.request(registry.versions.get(job.result["model"]))
        except NotFoundError:
            log.info("version deleted before its report was queued")


def run_report(
    registry: Registry,
    attempt: Attempt,
    order: Document,
    device: torch.device,
    progress: Callable[[str, float], None],
) -> None:
    # Here, so that a fit never waits for scikit-learn to load.
    from cohortsmith.analysis.report.build import build_report

    progress("reading", 0.0)
    version = registry.versions.get(order["model"])
    model, dataset = unpack(registry.blobs.get(version.blob)), registry.reports.source(version)
    source = _real_rows(registry, version, dataset)
    report = build_report(model, version.ref, version.warnings, source, progress)
    registry.reports.keep(attempt, version, dataset, report.model_dump(mode="json"))


def _real_rows(
    registry: Registry, version: Version, id: str | None
) -> tuple[str, Panel] | Omission:
    if id is None:
        if version.lineage.imported:
            return _without("dataset_elsewhere", "This version was imported without its dataset.")
        return _without("dataset_deleted", "The dataset was deleted before this report was made.")
    try:
        dataset, load = registry.datasets.open(id)
    except (NotFoundError, UnavailableError):
        if registry.reports.source(version) == id:
            raise
        return _real_rows(registry, version, registry.reports.source(version))
    try:
        study = _as_asked(registry, version).study
        panel = prepare_study(
            study, version.lineage.settings, dataset.columns, load, registry.settings
        ).panel
        if panel.count == version.lineage.subjects_used:
            return id, panel
    except InvalidError:
        log.info("the dataset no longer suits the study")
    return _without("dataset_differs", f"Dataset {id} is the same file, but was read differently.")


def _as_asked(registry: Registry, version: Version) -> FitRequest | Version:
    """The fit's own request selects exactly its rows. An imported version has only its echo."""
    if version.lineage.imported:
        return version
    return FitRequest.model_validate(registry.jobs.get(version.lineage.job).request)


def _without(code: str, cause: str) -> Omission:
    detail = (
        f"{cause} Nothing is compared with real rows, and plots show synthetic subjects alone. "
        "Upload the same file with the same options, and ask for the report again."
    )
    return Omission(parts=["likeness", "detection", "disclosure"], code=code, detail=detail)
