"""Serves the console: static files that use the public API alone."""

from importlib.resources import files
from pathlib import PurePath

from fastapi import APIRouter, Request, Response
from starlette.exceptions import HTTPException

router = APIRouter(include_in_schema=False)

# Stated here, since the system's own table calls JavaScript plain text on some machines.
_MEDIA_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_FILES = {file.name: file for file in (files("cohortsmith.api") / "static").iterdir()}
_NOTHING = "default-src 'none'; base-uri 'none'; form-action 'none'"
_POLICY = (
    f"{_NOTHING}; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "frame-src 'self'; frame-ancestors 'none'; require-trusted-types-for 'script'; "
    "trusted-types 'none'"
)
# A report carries its own styles, so it is shown in a frame that allows those and no script.
_REPORT_POLICY = f"{_NOTHING}; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'self'"


@router.get("/")
@router.get("/console")
def console_page(request: Request) -> Response:
    return console_file("index.html", request)


@router.get("/console/{path:path}")
def console_file(path: str, request: Request) -> Response:
    name = path or "index.html"
    if name not in _FILES:
        raise HTTPException(404)
    headers = {
        "Cache-Control": "no-cache",
        "Content-Security-Policy": _REPORT_POLICY if name == "report.html" else _POLICY,
        "Referrer-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
    }
    content = _FILES[name].read_bytes()
    if name == "index.html":
        # It has several addresses, so its links cannot be relative.
        content = content.replace(b'="/', f'="{request.scope["root_path"]}/'.encode())
    return Response(content, 200, headers, _MEDIA_TYPES.get(PurePath(name).suffix))
