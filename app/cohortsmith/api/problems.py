"""Every error as an RFC 9457 problem."""

import errno
import json
import logging
from collections.abc import Iterable, Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from cohortsmith.errors import (
    CohortsmithError,
    Fault,
    InvalidError,
    TooManyRequestsError,
    UnavailableError,
    summarise,
)
from cohortsmith.registry.database import DATABASE_DOWN

MEDIA_TYPE = "application/problem+json"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)

log = logging.getLogger(__name__)


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    code: str
    detail: str
    errors: list[Fault] = []


def problem_response(
    status: int,
    code: str,
    detail: str,
    errors: Iterable[Fault] = (),
    headers: Mapping[str, str] | None = None,
) -> Response:
    problem = Problem(
        title=HTTPStatus(status).phrase,
        status=status,
        code=code,
        detail=detail,
        errors=list(errors),
    )
    return Response(json.dumps(problem.model_dump()), status, headers, MEDIA_TYPE)


def respond_to(error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = invalid_request(error.errors())
    elif isinstance(error, DATABASE_DOWN):
        cause = getattr(error, "orig", error)
        log.warning("the database failed", extra={"error": type(cause).__name__})
        error = UnavailableError(
            "database_unavailable", "The database is not answering. Try again shortly."
        )
    elif isinstance(error, OSError) and error.errno in _NO_ROOM:
        error = UnavailableError(
            "storage_unavailable",
            f"The server cannot write a temporary file ({error.strerror}). Make room in TMPDIR.",
        )
    if isinstance(error, CohortsmithError):
        headers = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "5"}}.get(error.status)
        if isinstance(error, TooManyRequestsError):
            headers = {"Retry-After": str(error.retry_after)}
        return problem_response(error.status, error.code, error.detail, error.errors, headers)
    if isinstance(error, HTTPException):
        code = HTTPStatus(error.status_code).phrase.lower().replace(" ", "_")
        detail = f"{str(error.detail).rstrip('.')}. /docs describes the routes."
        return problem_response(error.status_code, code, detail, headers=error.headers)
    if isinstance(error, ClientDisconnect):
        return problem_response(400, "incomplete_body", "The request was cut short. Send it again.")
    return problem_response(500, "internal_error", "The server failed. Its log has the details.")


def invalid_request(errors: Iterable[Mapping[str, Any]], *prefix: str) -> InvalidError:
    """From pydantic's errors. The input is never echoed: JSON cannot hold NaN, for one."""
    faults = []
    for error in errors:
        loc = [*prefix, *error["loc"]]
        name = ".".join(map(str, loc[1:])) or "the body"
        message = f"`{name}`: {error['msg'].removeprefix('Value error, ')}."
        if error["type"] == "extra_forbidden":
            message = f"`{name}` is not a known field. Remove it; /docs lists the fields."
        elif error["type"] == "json_invalid":
            loc, message = (
                ["body"],
                f"The body is not valid JSON: {error['ctx']['error']} at character {loc[-1]}.",
            )
        faults.append(Fault(loc=loc, msg=message))
    return InvalidError("invalid_request", summarise(faults), faults)


def install_handlers(app: FastAPI) -> None:
    """Other errors, and those of the middleware, are answered by `ObservationMiddleware`."""

    async def handle(request: Request, error: Exception) -> Response:
        return respond_to(error)

    for kind in (CohortsmithError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, handle)
