"""Assembles the API."""

from typing import Any

from fastapi import Depends, FastAPI
from fastapi.security import HTTPBearer
from fastapi_offline import FastAPIOffline

from cohortsmith import __version__
from cohortsmith.api import operations
from cohortsmith.api.access import AccessMiddleware
from cohortsmith.api.bodies import BodyMiddleware
from cohortsmith.api.dependencies import model_loader
from cohortsmith.api.problems import MEDIA_TYPE, Problem, install_handlers
from cohortsmith.api.routes import ROUTERS
from cohortsmith.frengression import runtime
from cohortsmith.registry.registry import Registry


def create_app(registry: Registry, *, on_loopback: bool) -> FastAPI:
    """Models are always served on the CPU, with one thread for each request."""
    runtime.configure(threads=1)
    app = FastAPIOffline(
        title="cohortsmith",
        version=__version__,
        summary="Synthetic trial data whose reported effects are true of its rows.",
        redoc_url=None,
        static_url="/docs/static",
        swagger_ui_parameters={"validatorUrl": None},
        responses={"default": {"model": Problem, "description": "A problem."}},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.registry, app.state.load_model = registry, model_loader(registry)
    # The middleware checks keys; this only tells the OpenAPI document about them.
    bearer = Depends(HTTPBearer(auto_error=False))
    for router in ROUTERS:
        app.include_router(router, dependencies=[bearer])
    app.include_router(operations.router)
    install_handlers(app)
    app.add_middleware(BodyMiddleware, max_upload_bytes=registry.settings.max_upload_bytes)
    app.add_middleware(AccessMiddleware, keys=registry.keys, on_loopback=on_loopback)
    app.add_middleware(operations.MetricsMiddleware)
    _label_problems(app.openapi())
    return app


def _label_problems(document: dict[str, Any]) -> None:
    """FastAPI files every response model under the route's own media type."""
    for path in document["paths"].values():
        for operation in path.values():
            schema = {"$ref": "#/components/schemas/Problem"}
            operation["responses"]["default"]["content"] = {MEDIA_TYPE: {"schema": schema}}
