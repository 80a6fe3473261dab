"""Built-in scenarios, whose truth is known."""

from inspect import getdoc
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel

from cohortsmith.api.dependencies import Paging, model_headers
from cohortsmith.api.query import documented, from_query, validated
from cohortsmith.api.streaming import TABLE_RESPONSES, stream_cohort
from cohortsmith.benchmarks.catalogue import SCENARIOS, find_scenario
from cohortsmith.benchmarks.scenario import Scenario, ScenarioPopulation
from cohortsmith.registry.creation import Page, page_of
from cohortsmith.spec.queries import SampleRequest
from cohortsmith.spec.results import Effect
from cohortsmith.tables.writing.contents import Title

router = APIRouter(prefix="/v1/benchmarks", tags=["benchmarks"])


class BenchmarkSummary(BaseModel):
    name: str
    description: str
    parameters: dict[str, Any]


class Benchmark(BenchmarkSummary):
    study: dict[str, Any]
    truth: list[Effect]


def _summary(scenario: Scenario) -> BenchmarkSummary:
    return BenchmarkSummary(
        name=scenario.name, description=getdoc(scenario) or "", parameters=scenario.model_dump()
    )


@router.get("")
def list_benchmarks(paging: Annotated[Paging, Query()]) -> Page[BenchmarkSummary]:
    names = [name for name in sorted(SCENARIOS) if name > (paging.cursor or "")]
    return page_of(names, paging.limit, lambda name: _summary(SCENARIOS[name]()), str)


@router.get("/{name}")
def get_benchmark(name: str, request: Request) -> Benchmark:
    """A study ready for a fit, and the true effects. Parameters go in the query.

    Where the study has `tables`, upload each and put its id in `dataset`.
    """
    scenario = from_query(find_scenario(name), request)
    study = scenario.study().model_dump(exclude_defaults=True)
    return Benchmark(**dict(_summary(scenario)), study=study, truth=scenario.truth())


@router.post("/{name}/samples", response_class=Response, responses=TABLE_RESPONSES)
def post_benchmark_samples(
    name: str, request: Request, body: SampleRequest | None = None
) -> Response:
    """Streams rows as for a model. The scenario's parameters go in the query."""
    kind = find_scenario(name)
    scenario = validated(
        kind,
        [pair for pair in request.query_params.multi_items() if pair[0] in kind.model_fields],
        {},
    )
    fields = from_query(SampleRequest, request, body, skip=kind.model_fields)
    headers = model_headers(f"benchmarks/{name}", "none")
    population, title = ScenarioPopulation(scenario), Title(name, f"Simulated from {name}")
    return stream_cohort(
        request, population, fields, repr(scenario), title, headers, scenario.tables()
    )


@router.get(
    "/{name}/samples",
    response_class=Response,
    responses=TABLE_RESPONSES,
    openapi_extra=documented(SampleRequest),
)
def get_benchmark_samples(name: str, request: Request) -> Response:
    """As POST, with the fields in the query."""
    return post_benchmark_samples(name, request)
