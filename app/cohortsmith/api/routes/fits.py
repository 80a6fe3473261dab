"""Fits."""

from fastapi import APIRouter, Response

from cohortsmith.api.dependencies import IdempotencyKey, TheRegistry
from cohortsmith.model.private.source import declare_fit
from cohortsmith.model.study.preparation import prepare_study
from cohortsmith.registry.creation import Retry
from cohortsmith.registry.jobs import Job
from cohortsmith.spec.study import FitRequest

router = APIRouter(prefix="/v1/fits", tags=["jobs"])


@router.post("", status_code=202)
def start_fit(
    fit: FitRequest,
    response: Response,
    registry: TheRegistry,
    idempotency_key: IdempotencyKey = None,
) -> Job:
    """Checks the study against the data, then queues the fit.

    With `privacy`, the study is checked against the columns' names and the declared domain.
    """
    order = fit.model_dump(mode="json", exclude_unset=True)
    retry = Retry.of(idempotency_key, "fit", order)
    if (job := registry.jobs.earlier(retry)) is None:
        if fit.privacy:
            declare_fit(fit, registry.datasets.open_written(fit.dataset), registry.settings)
        else:
            dataset, load = registry.datasets.open(fit.dataset)
            prepare_study(
                fit.study, fit.training, dataset.columns, load, registry.settings, finds_rules=False
            )
        job = registry.jobs.submit("fit", order, fit.dataset, retry)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job
