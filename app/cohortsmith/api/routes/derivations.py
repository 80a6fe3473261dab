"""Versions made by replacing components of another."""

from fastapi import APIRouter, Response

from cohortsmith.api.dependencies import IdempotencyKey, Loaded, LoadedModel, Ref, TheRegistry
from cohortsmith.errors import ConflictError
from cohortsmith.model.deriving.changes import check_changes
from cohortsmith.model.deriving.population import read_population
from cohortsmith.model.private.deriving import declare_past, with_private_past
from cohortsmith.model.private.fitting import fit_to_nobody
from cohortsmith.model.private.scope import check_private_changes
from cohortsmith.registry.creation import Retry
from cohortsmith.registry.jobs import Job
from cohortsmith.registry.registry import Registry
from cohortsmith.spec.derive import DeriveRequest

router = APIRouter(prefix="/v1/models", tags=["jobs"])


@router.post("/{ref}/derive", status_code=202)
def start_derivation(
    ref: Ref,
    derive: DeriveRequest,
    response: Response,
    loaded: LoadedModel,
    registry: TheRegistry,
    idempotency_key: IdempotencyKey = None,
) -> Job:
    """Checks the changes against the version, then queues the derivation."""
    order = derive.model_dump(mode="json", exclude_unset=True)
    retry = Retry.of(idempotency_key, "derive", ref, order)
    if (job := registry.jobs.earlier(retry)) is None:
        source = _check(derive, loaded, registry)
        pinned = {"model": loaded.version.name} | {k: v for k, v in order.items() if v is not None}
        pinned |= {"parent": loaded.version.ref} | ({"dataset": source} if derive.privacy else {})
        if derive.draft is None and loaded.version.draft:
            pinned["draft"] = True
        job = registry.jobs.submit("derive", pinned, source, retry)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job


def _check(derive: DeriveRequest, loaded: Loaded, registry: Registry) -> str | None:
    """The dataset that the job will read, if any."""
    parent, source = loaded.model, None
    if derive.population:
        source = derive.population.dataset
        dataset, load = registry.datasets.open(source)
        read_population(parent, dataset.columns, load)
    if derive.privacy:
        check_private_changes(parent, derive.changes)
        if (source := registry.reports.source(loaded.version)) is None:
            raise ConflictError(
                "dataset_deleted",
                f"A private g is learnt from the rows behind {loaded.version.ref}, which are not "
                "here. Upload the same file again.",
            )
        source = registry.datasets.with_written_cells(source)
        table, asked = registry.datasets.open_written(source), loaded.version.lineage.study
        declaration = declare_past(asked, derive.privacy, table, registry.settings)
        parent = with_private_past(parent, fit_to_nobody(declaration))
    check_changes(parent, derive.changes)
    return source
