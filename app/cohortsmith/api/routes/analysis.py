"""Margins and effects of a version."""

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel

from cohortsmith.analysis.effects import describe_effects
from cohortsmith.analysis.margins import describe_margins
from cohortsmith.analysis.tabular import as_batch
from cohortsmith.api.dependencies import Loaded, LoadedModel
from cohortsmith.api.query import documented, from_query, part_of
from cohortsmith.api.streaming import TableResponse, accepted_format
from cohortsmith.errors import Notice
from cohortsmith.spec.queries import AnalysisRequest, EffectsRequest, MarginsRequest
from cohortsmith.spec.results import Effect, Margin
from cohortsmith.tables.writing.contents import Contents

router = APIRouter(prefix="/v1/models", tags=["margins and effects"])


class _Answer(BaseModel):
    model: str
    warnings: list[Notice]


class Margins(_Answer):
    margins: list[Margin]


class Effects(_Answer):
    effects: list[Effect]


@router.post("/{ref}/margins", response_model=Margins)
def post_margins(
    request: Request, loaded: LoadedModel, body: MarginsRequest | None = None
) -> Response:
    """Describes each outcome under each intervention. True of the samples, up to `mc_error`."""
    fields = from_query(MarginsRequest, request, body)
    margins, warnings = describe_margins(loaded.model, fields, part_of(request))
    return _respond(
        request,
        loaded,
        fields,
        Margins(model=loaded.version.ref, warnings=warnings, margins=margins),
    )


@router.post("/{ref}/effects", response_model=Effects)
def post_effects(
    request: Request, loaded: LoadedModel, body: EffectsRequest | None = None
) -> Response:
    """Contrasts two interventions. By default, each arm against the reference."""
    fields = from_query(EffectsRequest, request, body)
    effects, warnings = describe_effects(loaded.model, fields, part_of(request))
    return _respond(
        request,
        loaded,
        fields,
        Effects(model=loaded.version.ref, warnings=warnings, effects=effects),
    )


@router.get("/{ref}/effects", response_model=Effects, openapi_extra=documented(EffectsRequest))
def get_effects(request: Request, loaded: LoadedModel) -> Response:
    """As POST, with the fields in the query."""
    return post_effects(request, loaded)


def _respond(
    request: Request, loaded: Loaded, fields: AnalysisRequest, answer: Margins | Effects
) -> Response:
    of_fit = {warning.code for warning in loaded.version.warnings}
    answer.warnings = [w for w in answer.warnings if w.code not in of_fit] + loaded.version.warnings
    format = fields.format or accepted_format(request) or "json"
    if format == "json":
        return Response(
            answer.model_dump_json(), headers=loaded.headers, media_type="application/json"
        )
    codes = ", ".join(dict.fromkeys(warning.code for warning in answer.warnings))
    batch = as_batch(answer.margins if isinstance(answer, Margins) else answer.effects)
    what = type(answer).__name__
    contents = Contents.of_batch(loaded.title(what, f"-{what.lower()}"), batch)
    headers = loaded.headers | ({"X-Warnings": codes} if codes else {})
    return TableResponse(request, iter([batch]), format, contents, headers)
