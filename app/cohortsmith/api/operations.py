"""Health, readiness and metrics."""

import time
from typing import get_args

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, Counter, Gauge, Histogram, generate_latest
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cohortsmith import __version__
from cohortsmith.api.dependencies import TheRegistry
from cohortsmith.errors import Fault, UnavailableError
from cohortsmith.registry.jobs import State

router = APIRouter(tags=["operations"])

_REQUESTS = Counter("cohortsmith_requests", "Requests answered.", ["method", "route", "status"])
_SECONDS = Histogram("cohortsmith_request_seconds", "Time to the last byte.", ["route"])
_OPEN = Gauge("cohortsmith_requests_open", "Requests and streams in progress.")
_JOBS = Gauge("cohortsmith_jobs", "Jobs by state.", ["state"])


@router.get("/", include_in_schema=False)
async def home() -> RedirectResponse:
    return RedirectResponse("docs")


@router.get("/healthz")
async def health() -> dict[str, str]:
    """The process is alive."""
    return {"status": "ok", "release": __version__}


@router.get("/readyz")
def readiness(registry: TheRegistry) -> dict[str, str]:
    """The database, storage, the broker and a worker all answer; otherwise 503."""
    if failing := [name for name, passed in registry.readiness().items() if not passed]:
        faults = [Fault(loc=[name], msg=f"No answer from the {name}.") for name in failing]
        raise UnavailableError(
            "not_ready", f"No answer from: {', '.join(failing)}. Start or mend them.", faults
        )
    return {"status": "ready"}


@router.get("/metrics", response_class=Response)
def metrics(registry: TheRegistry) -> Response:
    counts = registry.jobs.count_by_state()
    for state in get_args(State):
        _JOBS.labels(state).set(counts.get(state, 0))
    return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)


class MetricsMiddleware:
    """Labels hold route templates, never what a user sent."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        status, started = 500, time.perf_counter()

        async def noting(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            with _OPEN.track_inprogress():
                await self._app(scope, receive, noting)
        finally:
            route = getattr(scope.get("route"), "path", "other")
            _REQUESTS.labels(scope["method"], route, status).inc()
            _SECONDS.labels(route).observe(time.perf_counter() - started)
