"""Opens the upload that a request names as `subjects`, for a caller who may read uploads."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import polars as pl
from fastapi import Request

from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.analysis.subjects.membership import FitRows
from cohortsmith.analysis.subjects.reading import SubjectTable
from cohortsmith.api.dependencies import Loaded
from cohortsmith.api.exchange import exchange_of, request_line
from cohortsmith.api.query import part_of
from cohortsmith.errors import CohortsmithError, ForbiddenError, InvalidError, NotFoundError
from cohortsmith.model.trial.preparation import prepare_trial
from cohortsmith.model.trial.reading import Upload
from cohortsmith.registry.callers import Role
from cohortsmith.registry.datasets import Dataset
from cohortsmith.registry.registry import Registry


@contextmanager
def subjects_if_allowed(request: Request, loaded: Loaded, id: str) -> Iterator[Subjects]:
    """For a route that is open to any key, and is audited only when it reads an upload."""
    audit, caller = request.app.state.registry.audit, exchange_of(request.scope).caller
    assert caller is not None
    entry, status = audit.begin(caller, "predict", request_line(request.scope)), 500
    try:
        if caller.role != Role.CURATOR:
            message = f"`subjects` reads an upload, which a {caller.role} key may not do."
            raise ForbiddenError("forbidden", f"{message} Use a curator key.")
        yield open_subjects(request, loaded, id)
        status = 200
    except CohortsmithError as error:
        status = error.status
        raise
    finally:
        audit.finish(entry, status, loaded.version.ref, exchange_of(request.scope).details)


def open_subjects(request: Request, loaded: Loaded, id: str) -> Subjects:
    registry: Registry = request.app.state.registry
    dataset, read = registry.datasets.open_in_parts(id)
    exchange_of(request.scope).details.update(subjects=dataset.id, n=dataset.rows)
    gappy = {column.name for column in dataset.columns if column.missing}

    def written(name: str) -> pl.Series | None:
        return registry.datasets.open_written(id).load([name])[name] if name in gappy else None

    table = SubjectTable([column.name for column in dataset.columns], dataset.rows, read, written)
    return Subjects(loaded.model, table, _fit_rows(registry, loaded, dataset), part_of(request))


def _fit_rows(registry: Registry, loaded: Loaded, subjects: Dataset) -> FitRows | None:
    """None where they are gone, or are a private fit's, which chose and read them its own way."""
    lineage, model = loaded.version.lineage, loaded.model
    if model.privacy or (id := registry.reports.source(loaded.version)) is None:
        return None
    with suppress(NotFoundError, InvalidError):
        dataset, load = registry.datasets.open(id)
        study = loaded.version.study if lineage.imported else lineage.study
        main, linked = Upload.of(dataset, load), Upload.opener(registry.datasets.open)
        trial = prepare_trial(
            study, lineage.settings, main, linked, registry.settings, model.columns
        )
        are_these = dataset.sha256 == subjects.sha256 and not trial.cohort.dropped
        return FitRows(trial.cohort.panel.frame, are_these)
    return None
