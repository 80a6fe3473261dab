"""Health, readiness and metrics."""

from fastapi import APIRouter, Depends, Request, Response
from fastapi.security import APIKeyHeader, HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import PlainTextResponse

from cohortsmith import __version__
from cohortsmith.errors import UnavailableError, summarise
from cohortsmith.spec.base import KEY_HEADER

router = APIRouter(tags=["operations"])

# The middleware checks keys; this only tells the OpenAPI document about them.
KEYS = [
    Depends(HTTPBearer(auto_error=False)),
    Depends(APIKeyHeader(name=KEY_HEADER, auto_error=False)),
]


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def health() -> dict[str, str]:
    """The process is alive."""
    return {"status": "ok", "release": __version__}


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz")
async def readiness(request: Request) -> dict[str, str]:
    """The database, storage, the broker and a worker for each queue all answer; otherwise 503."""
    if faults := await request.app.state.readiness.faults():
        raise UnavailableError("not_ready", summarise(faults), faults)
    return {"status": "ready"}


@router.get("/metrics", response_class=PlainTextResponse, dependencies=KEYS)
async def metrics(request: Request) -> Response:
    """For Prometheus. It takes a curator's key, or the one in COHORTSMITH_METRICS_KEY."""
    return Response(await request.app.state.metrics.render(), media_type=CONTENT_TYPE_LATEST)
