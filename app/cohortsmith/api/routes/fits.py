"""Fits."""

from fastapi import APIRouter, Response

from cohortsmith.api.dependencies import IdempotencyKey, TheRegistry
from cohortsmith.errors import InvalidError
from cohortsmith.model.private.source import declare_fit
from cohortsmith.model.trial.preparation import prepare_trial
from cohortsmith.model.trial.reading import Upload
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
        if fit.privacy and fit.study.is_joined:
            raise _not_private("tables" if fit.study.tables else "stacked")
        if fit.privacy:
            declare_fit(fit, registry.datasets.open_written(fit.dataset), registry.settings)
        else:
            open_dataset = Upload.opener(registry.datasets.open)
            main, settings = open_dataset(fit.dataset), registry.settings
            prepare_trial(fit.study, fit.training, main, open_dataset, settings, finds_rules=False)
        job = registry.jobs.submit("fit", order, fit.dataset, retry)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job


def _not_private(field: str) -> InvalidError:
    message = (
        f"A private fit takes no `{field}`: which parameters, visits, terms and rules there are "
        "would be read from the rows, which the guarantee does not cover. Fit one table, with a "
        "column for each parameter and a declared domain."
    )
    return InvalidError.at("invalid_study", ["body", "study", field], message)
