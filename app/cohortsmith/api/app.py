"""Assembles the API."""

from typing import Any

import anyio
from fastapi import Depends, FastAPI
from fastapi_offline import FastAPIOffline
from starlette.middleware.cors import CORSMiddleware

from cohortsmith import __version__
from cohortsmith.api.examples import add_examples
from cohortsmith.api.metrics import Metrics
from cohortsmith.api.middleware.access import AccessMiddleware
from cohortsmith.api.middleware.audit import AuditMiddleware
from cohortsmith.api.middleware.bodies import BodyMiddleware
from cohortsmith.api.middleware.limits import LimitMiddleware, take_turn
from cohortsmith.api.middleware.observation import ObservationMiddleware
from cohortsmith.api.middleware.paths import PathMiddleware
from cohortsmith.api.model_cache import model_loader
from cohortsmith.api.places import Board, Places
from cohortsmith.api.problems import MEDIA_TYPE, Problem, install_handlers
from cohortsmith.api.readiness import Readiness
from cohortsmith.api.routes import ROUTERS, analysis, console, operations
from cohortsmith.api.serving.capacity import default_processes
from cohortsmith.api.streaming import TABLES_TOO
from cohortsmith.frengression import runtime
from cohortsmith.model.sampling.lookahead import Lookahead
from cohortsmith.registry.registry import Registry
from cohortsmith.spec.base import KEY_HEADER

_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_PORTALS_SEND = ("Authorization", KEY_HEADER, "Idempotency-Key", "If-None-Match", "X-Request-Id")
_PORTALS_READ = (
    "Content-Disposition",
    "ETag",
    "Location",
    "Retry-After",
    "X-Model",
    "X-Privacy-Delta",
    "X-Privacy-Epsilon",
    "X-Privacy-Scope",
    "X-Privacy-Statement",
    "X-Request-Id",
    "X-Seed",
    "X-Warnings",
)


def create_app(registry: Registry, *, on_loopback: bool, processes: int = 1) -> FastAPI:
    """Models are always served on the CPU, with one thread for each request."""
    runtime.configure(threads=1)
    app = FastAPIOffline(
        title="cohortsmith",
        version=__version__,
        summary="Synthetic trial data whose reported effects are true of its rows.",
        redoc_url=None,
        redirect_slashes=False,
        static_url="/docs/static",
        swagger_ui_parameters={"validatorUrl": None},
        responses={"default": {"model": Problem, "description": "A problem."}},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.registry, app.state.load_model = registry, model_loader(registry)
    app.state.board = board = Board(processes)
    app.state.reads = Places(board, "reads", registry.settings.concurrent_reads)
    app.state.readiness = Readiness(registry)
    app.state.metrics = Metrics(registry, lambda: board.pids)
    app.state.turns = turns = anyio.CapacityLimiter(registry.settings.compute_threads)
    threads = min(default_processes(), registry.settings.compute_threads)
    app.state.lookahead = Lookahead(threads, is_idle=lambda: turns.borrowed_tokens <= 1)
    dependencies = [*operations.KEYS, Depends(take_turn, scope="function")]
    for router in ROUTERS:
        responses = TABLES_TOO if router is analysis.router else None
        app.include_router(router, dependencies=dependencies, responses=responses)
    app.include_router(operations.router)
    app.include_router(console.router)
    install_handlers(app)
    _add_middleware(app, registry, on_loopback)
    _label_problems(app.openapi())
    _name_bounds(app.openapi())
    add_examples(app.openapi())
    return app


def _add_middleware(app: FastAPI, registry: Registry, on_loopback: bool) -> None:
    """A request meets them from the last to the first."""
    settings = registry.settings
    app.add_middleware(BodyMiddleware, max_upload_bytes=settings.max_upload_bytes)
    app.add_middleware(AuditMiddleware, registry)
    app.add_middleware(LimitMiddleware, registry, app.state.board)
    app.add_middleware(AccessMiddleware, registry, on_loopback)
    app.add_middleware(ObservationMiddleware, registry)
    app.add_middleware(PathMiddleware, settings.path_prefix)
    if settings.cors_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.cors_origins,
            allow_methods=("GET", "POST", "PUT", "DELETE"),
            allow_headers=_PORTALS_SEND,
            expose_headers=_PORTALS_READ,
            allow_private_network=True,
        )


def _name_bounds(node: object) -> None:
    """Pydantic leaves a bound that follows a validator under its own name, which no tool reads."""
    if isinstance(node, dict) and node.get("type") in ("integer", "number"):
        node.update({_BOUNDS[name]: node.pop(name) for name in _BOUNDS.keys() & node.keys()})
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            _name_bounds(child)


def _label_problems(document: dict[str, Any]) -> None:
    """FastAPI files every response model under the route's own media type."""
    for path in document["paths"].values():
        for operation in path.values():
            schema = {"$ref": "#/components/schemas/Problem"}
            operation["responses"]["default"]["content"] = {MEDIA_TYPE: {"schema": schema}}
