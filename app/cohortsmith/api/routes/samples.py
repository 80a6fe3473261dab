"""Samples from a version."""

from fastapi import APIRouter, Request, Response

from cohortsmith.api.dependencies import LoadedModel, Ref, VisibleVersions, load_version
from cohortsmith.api.query import documented, from_query
from cohortsmith.api.streaming import TABLE_RESPONSES, stream_cohort
from cohortsmith.model.linked.drawing import ModelTables
from cohortsmith.spec.queries import SampleRequest

router = APIRouter(
    prefix="/v1/models",
    tags=["samples"],
    default_response_class=Response,
    responses=TABLE_RESPONSES,
)


@router.post("/{ref}/samples")
def post_samples(
    request: Request, loaded: LoadedModel, body: SampleRequest | None = None
) -> Response:
    """Streams a synthetic cohort."""
    fields = from_query(SampleRequest, request, body)
    title = loaded.title("Synthetic cohort")
    model, identity = loaded.model, loaded.version.sha256
    return stream_cohort(
        request, model, fields, identity, title, loaded.headers, ModelTables.of(model)
    )


@router.get("/{ref}/samples", openapi_extra=documented(SampleRequest))
def get_samples(ref: Ref, request: Request, versions: VisibleVersions) -> Response:
    """Streams a synthetic cohort. With a version number and a seed, one URL is one dataset."""
    # As a dependency it would take a turn of another thread, which a small request feels.
    return post_samples(request, load_version(ref, request, versions))
