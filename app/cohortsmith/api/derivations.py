"""Versions made by replacing components of another."""

from fastapi import APIRouter, Response

from cohortsmith.api.dependencies import IdempotencyKey, LoadedModel, Ref, TheRegistry
from cohortsmith.model.deriving import check_changes
from cohortsmith.model.population import read_population
from cohortsmith.registry.creation import Retry
from cohortsmith.registry.jobs import Job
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
        source = derive.population.dataset if derive.population else None
        if source is not None:
            dataset, load = registry.datasets.open(source)
            read_population(loaded.model, dataset.columns, load)
        check_changes(loaded.model, derive.changes)
        pinned = {"model": loaded.version.name} | {k: v for k, v in order.items() if v is not None}
        job = registry.jobs.submit("derive", pinned | {"parent": loaded.version.ref}, source, retry)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job
