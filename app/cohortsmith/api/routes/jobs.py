"""Jobs."""

import time
from collections.abc import AsyncIterator
from typing import Annotated

import anyio
from fastapi import APIRouter, Query, Request
from pydantic import Field
from starlette.concurrency import run_in_threadpool
from starlette.responses import StreamingResponse

from cohortsmith.api.dependencies import Paging, TheRegistry
from cohortsmith.registry.creation import Page
from cohortsmith.registry.jobs import Job, Jobs, State
from cohortsmith.spec import base

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

_POLL_SECONDS = 0.15
_SLOWEST_POLL_SECONDS = 1
_KEEP_ALIVE_SECONDS = 15


class JobFilter(Paging):
    state: State | None = None


class Patience(base.Request):
    wait: float = Field(0, ge=0, le=3600, description="Seconds to wait for the job to end.")


async def _watch(jobs: Jobs, id: str) -> AsyncIterator[Job]:
    """The job, again and again until it ends. No thread or connection is held in between."""
    started = time.monotonic()
    while not (job := await run_in_threadpool(jobs.get, id)).has_ended:
        yield job
        # Who has waited a minute will not miss a second, and the database has fewer reads.
        await anyio.sleep(
            min(_POLL_SECONDS + (time.monotonic() - started) / 60, _SLOWEST_POLL_SECONDS)
        )
    yield job


@router.get("")
def list_jobs(which: Annotated[JobFilter, Query()], registry: TheRegistry) -> Page[Job]:
    return registry.jobs.page(which.limit, which.cursor, which.state)


@router.get("/{id}")
async def get_job(
    id: str, patience: Annotated[Patience, Query()], registry: TheRegistry, request: Request
) -> Job:
    deadline = time.monotonic() + patience.wait
    return await anext(
        job
        async for job in _watch(registry.jobs, id)
        if job.has_ended or time.monotonic() >= deadline or await request.is_disconnected()
    )


@router.get(
    "/{id}/events",
    response_class=StreamingResponse,
    responses={200: {"content": {"text/event-stream": {}}}},
)
def follow_job(id: str, registry: TheRegistry) -> StreamingResponse:
    """Server-sent events. Each holds the job as JSON; the last is its ending."""
    registry.jobs.get(id)

    # FastAPI's own events change the keep-alive and Cache-Control, and wrap a cut stream's error.
    async def events() -> AsyncIterator[str]:
        previous, sent = None, 0.0
        async for job in _watch(registry.jobs, id):
            if job != previous or time.monotonic() > sent + _KEEP_ALIVE_SECONDS:
                yield f"data: {job.model_dump_json()}\n\n" if job != previous else ": waiting\n\n"
                previous, sent = job, time.monotonic()

    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    return StreamingResponse(events(), headers=headers, media_type="text/event-stream")


@router.post("/{id}/cancel")
def cancel_job(id: str, registry: TheRegistry) -> Job:
    return registry.jobs.cancel(id)
