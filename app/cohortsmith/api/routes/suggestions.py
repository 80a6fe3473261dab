"""Suggested studies."""

from fastapi import APIRouter, Request

from cohortsmith.api.dependencies import TheRegistry
from cohortsmith.api.exchange import exchange_of
from cohortsmith.errors import InvalidError
from cohortsmith.model.suggesting.suggestion import suggest_study
from cohortsmith.model.suggesting.tables import Offered
from cohortsmith.spec.suggestions import Suggestion, SuggestRequest

router = APIRouter(prefix="/v1/studies", tags=["datasets"])


@router.post("/suggest")
def suggest(asked: SuggestRequest, request: Request, registry: TheRegistry) -> Suggestion:
    """Suggests a study from names, labels, dates and CDISC conventions, with its reasons.

    The datasets are the tables of one trial. Any field of a study that is given is kept. It reads
    the rows, without differential privacy.
    """
    if len(set(asked.datasets)) < len(asked.datasets):
        message = "A dataset is listed twice. List each of the trial's tables once."
        raise InvalidError.at("invalid_request", ["body", "datasets"], message)
    settled = asked.settled()
    linked = (table["dataset"] for table in settled.get("tables", {}).values())
    ids = list(dict.fromkeys([*asked.datasets, *linked]))
    uploads = [
        Offered(dataset.name, dataset.columns, load, dataset.id, dataset.sha256)
        for dataset, load in map(registry.datasets.open, ids)
    ]
    details = exchange_of(request.scope).details
    details.update({"dataset": ids[0]} if len(ids) == 1 else {"datasets": ids})
    return suggest_study(settled, uploads, registry.settings)
