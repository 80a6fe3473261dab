"""Health, readiness and metrics."""

from fastapi import APIRouter, Depends, Request, Response
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import PlainTextResponse

from cohortsmith import __version__
from cohortsmith.api.dependencies import TheRegistry
from cohortsmith.api.metrics import render
from cohortsmith.errors import UnavailableError, summarise

router = APIRouter(tags=["operations"])

# The middleware checks keys; this only tells the OpenAPI document about them.
BEARER = Depends(HTTPBearer(auto_error=False))


@router.get("/healthz")
async def health() -> dict[str, str]:
    """The process is alive."""
    return {"status": "ok", "release": __version__}


@router.get("/readyz")
async def readiness(request: Request) -> dict[str, str]:
    """The database, storage, the broker and a worker for each queue all answer; otherwise 503."""
    if faults := await request.app.state.readiness.faults():
        raise UnavailableError("not_ready", summarise(faults), faults)
    return {"status": "ready"}


@router.get("/metrics", response_class=PlainTextResponse, dependencies=[BEARER])
def metrics(registry: TheRegistry) -> Response:
    """For Prometheus."""
    return Response(render(registry), media_type=CONTENT_TYPE_LATEST)
