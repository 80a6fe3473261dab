"""The quality report of a version."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from cohortsmith.analysis.report.page import POLICY, render
from cohortsmith.analysis.report.schema import Report
from cohortsmith.api.dependencies import Ref, TheRegistry, VisibleVersions
from cohortsmith.api.routes.jobs import Patience, get_job
from cohortsmith.errors import ConflictError
from cohortsmith.registry.jobs import Job

router = APIRouter(prefix="/v1/models", tags=["models"])


class ReportQuery(Patience):
    format: Literal["json", "html"] = "json"
    wait: Annotated[float, Query(ge=0, le=3600, description="Seconds to wait for it.")] = 600


@router.get("/{ref}/report", response_model=Report, responses={200: {"content": {"text/html": {}}}})
async def get_report(
    ref: Ref,
    query: Annotated[ReportQuery, Query()],
    versions: VisibleVersions,
    registry: TheRegistry,
    request: Request,
) -> Response:
    """Real against synthetic, as JSON or as one page. Waits for it if it is still being made."""
    version = await run_in_threadpool(versions.get, ref)
    while (stored := await run_in_threadpool(registry.reports.get, version)) is None:
        if job := await run_in_threadpool(registry.reports.request, version):
            job = await get_job(job.id, query, registry, request)
            await run_in_threadpool(versions.get, version.ref)  # it may have been deleted since
            _require_success(job)
    headers = {"X-Model": version.ref, "Cache-Control": "no-store"}
    report = await run_in_threadpool(Report.model_validate, stored)
    if query.format == "json":
        return Response(report.model_dump_json(), headers=headers, media_type="application/json")
    page = await run_in_threadpool(render, report)
    return Response(page, 200, headers | {"Content-Security-Policy": POLICY}, "text/html")


def _require_success(job: Job) -> None:
    if not job.has_ended:
        raise ConflictError(
            "report_not_ready",
            f"The report's job {job.id} is still {job.state}. Ask again, or with a longer `wait`; "
            "if it stays queued, check that a worker is running.",
        )
    if job.state != "succeeded":
        cause = job.error.detail if job.error else "It was cancelled."
        raise ConflictError(
            "report_failed",
            f"The report's job {job.id} did not finish. {cause} Ask again to retry.",
        )
