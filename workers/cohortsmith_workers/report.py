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
from cohortsmith.model.study.selection import FEWEST_SUBJECTS
from cohortsmith.model.trial.preparation import PreparedTrial, prepare_trial
from cohortsmith.model.trial.reading import Upload
from cohortsmith.registry.attempts import Attempt
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import Document
from cohortsmith.registry.versions import Version
from cohortsmith.spec.study import FitRequest, Study
from cohortsmith_workers.private import add_private_checks, private_rows

_UPLOAD_AGAIN = "Upload the same file with the same options, and ask for the report again."
_WHERE_FITTED = "Ask for the report where it was fitted."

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
            return _without("dataset_elsewhere", cause, _WHERE_FITTED)
        if version.lineage.imported:
            return _without("dataset_elsewhere", "This version was imported without its dataset.")
        return _without("dataset_deleted", "The dataset was deleted before this report was made.")
    try:
        dataset, load = registry.datasets.open(id)
    except (NotFoundError, UnavailableError):
        if registry.reports.source(version) == id:
            raise
        return _real_rows(registry, version, model, registry.reports.source(version))

    linked = {}
    for name, table in version.lineage.study.tables.items():
        try:
            linked[table.dataset] = Upload.of(*registry.datasets.open(table.dataset))
        except NotFoundError:
            return _without_table(version, name)

    def prepare(study: Study) -> PreparedTrial:
        main, training = Upload.of(dataset, load), version.lineage.settings
        return prepare_trial(
            study, training, main, linked.__getitem__, registry.settings, model.columns
        )

    try:
        if privacy := model.privacy or model.changes.privacy:
            real = private_rows(registry, id, version, model, privacy)
            with suppress(InvalidError):  # a private fit takes rows that an ordinary one refuses
                real = replace(real, study=prepare(version.lineage.study).cohort)
            return _if_enough(real)
        trial = prepare(_as_asked(registry, version).study)
        if (panel := trial.cohort.panel).count == version.lineage.subjects_used:
            subjects = real_subjects(model.columns, panel)
            return Real(id, subjects, study=trial.cohort, tables=trial.real)
    except InvalidError:
        log.info("the dataset no longer suits the study")
    return _without("dataset_differs", f"Dataset {id} is the same file, but was read differently.")


def _without_table(version: Version, name: str) -> Omission:
    """A linked dataset is known by its id alone, so no later upload can stand for it."""
    if version.lineage.imported:
        cause = f"This version was imported without the dataset of its table {name!r}."
        return _without("dataset_elsewhere", cause, _WHERE_FITTED)
    cause = f"The dataset of the table {name!r} was deleted before this report was made."
    return _without("dataset_deleted", cause, "Fit the tables again for a whole report.")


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
