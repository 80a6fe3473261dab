"""The power of trials simulated from a version."""

from fastapi import APIRouter, Response

from cohortsmith.analysis.power.design import check_trial
from cohortsmith.api.dependencies import IdempotencyKey, LoadedModel, Ref, TheRegistry
from cohortsmith.registry.creation import Retry
from cohortsmith.registry.jobs import Job
from cohortsmith.spec.power import PowerRequest

router = APIRouter(prefix="/v1/models", tags=["jobs"])


@router.post("/{ref}/power", status_code=202)
def start_power(
    ref: Ref,
    power: PowerRequest,
    response: Response,
    loaded: LoadedModel,
    registry: TheRegistry,
    idempotency_key: IdempotencyKey = None,
) -> Job:
    """Checks the trial, then queues its simulation. The job's result has `power` for each `n`."""
    order = power.model_dump(mode="json")
    retry = Retry.of(idempotency_key, "power", ref, order)
    job = registry.jobs.earlier(retry)
    if job is None:
        check_trial(loaded.model, power, registry.settings.max_subjects)
        job = registry.jobs.submit("power", order | {"model": loaded.version.ref}, None, retry)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job
