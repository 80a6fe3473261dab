"""What a report job runs, and how one comes to follow each new version."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch

from cohortsmith.analysis.report.schema import Omission
from cohortsmith.analysis.report.subjects import Real, real_subjects
from cohortsmith.errors import InvalidError, NotFoundError, UnavailableError
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.storage.archive import unpack
from cohortsmith.model.study.preparation import PreparedStudy, prepare_study
from cohortsmith.model.study.selection import FEWEST_SUBJECTS
from cohortsmith.registry.attempts import Attempt
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import Document
from cohortsmith.registry.versions import Version
from cohortsmith.spec.study import FitRequest, Study
from cohortsmith_workers.private import add_private_checks, private_rows

_UPLOAD_AGAIN = "Upload the same file with the same options, and ask for the report again."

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
    # Here, so that jobs which do not need scikit-learn never wait for it to load.
    from cohortsmith.analysis.report.build import build_report

    progress("reading", 0.0)
    version = registry.versions.get(order["model"])
    model, dataset = unpack(registry.blobs.get(version.blob)), registry.reports.source(version)
    source = _real_rows(registry, version, model, dataset)
    report = build_report(model, version.ref, version.warnings, source, progress)
    if isinstance(source, Real) and version.privacy.scope != "none":
        add_private_checks(registry, report, source, version)
    registry.reports.keep(attempt, version, dataset, report.model_dump(mode="json"))


def _real_rows(
    registry: Registry, version: Version, model: FittedModel, id: str | None
) -> Real | Omission:
    if id is None:
        if version.lineage.imported and version.lineage.dataset_sha256 is None:
            cause = "This version is private and imported, so nothing names its dataset."
            return _without("dataset_elsewhere", cause, "Ask for the report where it was fitted.")
        if version.lineage.imported:
            return _without("dataset_elsewhere", "This version was imported without its dataset.")
        return _without("dataset_deleted", "The dataset was deleted before this report was made.")
    try:
        dataset, load = registry.datasets.open(id)
    except (NotFoundError, UnavailableError):
        if registry.reports.source(version) == id:
            raise
        return _real_rows(registry, version, model, registry.reports.source(version))

    def prepare(study: Study) -> PreparedStudy:
        training, settings = version.lineage.settings, registry.settings
        return prepare_study(study, training, dataset.columns, load, settings, model.columns)

    try:
        if privacy := model.privacy or model.changes.privacy:
            real = private_rows(registry, id, version, model, privacy)
            with suppress(InvalidError):  # a private fit takes rows that an ordinary one refuses
                real = replace(real, study=prepare(version.lineage.study))
            return _if_enough(real)
        study = prepare(_as_asked(registry, version).study)
        if study.panel.count == version.lineage.subjects_used:
            return Real(id, real_subjects(model.columns, study.panel), study=study)
    except InvalidError:
        log.info("the dataset no longer suits the study")
    return _without("dataset_differs", f"Dataset {id} is the same file, but was read differently.")


def _if_enough(real: Real) -> Real | Omission:
    """A private fit cannot refuse too few subjects, so this is where its curator learns of it."""
    if (count := len(real.subjects)) >= FEWEST_SUBJECTS:
        return real
    return _without(
        "too_few_subjects",
        f"Only {count} real subject(s) were usable, so this version is little but noise.",
        "Check `where`, and that subjects, visits and treatments are filled in as declared.",
    )


def _as_asked(registry: Registry, version: Version) -> FitRequest | Version:
    """The fit's own request selects exactly its rows. An imported version has only its echo."""
    if version.lineage.imported:
        return version
    return FitRequest.model_validate(registry.jobs.get(version.lineage.job).request)


def _without(code: str, cause: str, cure: str = _UPLOAD_AGAIN) -> Omission:
    detail = (
        f"{cause} Nothing is compared with real rows, and plots show synthetic subjects alone. "
        + cure
    )
    return Omission(parts=["likeness", "detection", "disclosure"], code=code, detail=detail)
