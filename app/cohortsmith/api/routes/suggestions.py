"""Suggested studies."""

from fastapi import APIRouter, Request

from cohortsmith.api.dependencies import TheRegistry
from cohortsmith.api.exchange import exchange_of
from cohortsmith.errors import InvalidError
from cohortsmith.model.suggesting.suggestion import suggest_study
from cohortsmith.spec.suggestions import Suggestion, SuggestRequest

router = APIRouter(prefix="/v1/studies", tags=["datasets"])


@router.post("/suggest")
def suggest(asked: SuggestRequest, request: Request, registry: TheRegistry) -> Suggestion:
    """Suggests a study from names, labels, dates and CDISC conventions, with its reasons.

    Any field of a study that is given is kept. It reads the rows, without differential privacy.
    """
    if len(asked.datasets) > 1:
        message = "A study takes one dataset. Join the tables, or ask about each in turn."
        raise InvalidError.at("several_datasets", ["body", "datasets"], message)
    settled = asked.settled()
    dataset, load = registry.datasets.open(asked.datasets[0])
    exchange_of(request.scope).details["dataset"] = dataset.id
    study, reasons = suggest_study(settled, dataset.columns, load, registry.settings)
    return Suggestion(dataset=dataset.id, study=study, reasons=reasons)
