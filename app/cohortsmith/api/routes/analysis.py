"""Margins and effects of a version."""

import json

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel
from pydantic_core import to_json

from cohortsmith.analysis.answering import answer
from cohortsmith.analysis.tabular import as_batch
from cohortsmith.api.dependencies import Loaded, LoadedModel, model_headers
from cohortsmith.api.query import documented, from_query, part_of
from cohortsmith.api.streaming import TableResponse, accepted_format
from cohortsmith.api.subjects import subjects_if_allowed
from cohortsmith.errors import Notice
from cohortsmith.registry.answers import Answers, question_of
from cohortsmith.spec.queries import EffectsRequest, MarginsRequest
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
    return _respond(request, loaded, from_query(MarginsRequest, request, body))


@router.post("/{ref}/effects", response_model=Effects)
def post_effects(
    request: Request, loaded: LoadedModel, body: EffectsRequest | None = None
) -> Response:
    """Contrasts two interventions. By default, each arm against the reference."""
    return _respond(request, loaded, from_query(EffectsRequest, request, body))


@router.get("/{ref}/effects", response_model=Effects, openapi_extra=documented(EffectsRequest))
def get_effects(request: Request, loaded: LoadedModel) -> Response:
    """As POST, with the fields in the query."""
    return post_effects(request, loaded)


def _respond(request: Request, loaded: Loaded, fields: MarginsRequest | EffectsRequest) -> Response:
    version, found = loaded.version, json.loads(_answer(request, loaded, fields))
    of_fit = {warning.code for warning in version.warnings}
    warnings = [Notice(**each) for each in found["warnings"] if each["code"] not in of_fit]
    warnings += version.warnings
    what = "margins" if isinstance(fields, MarginsRequest) else "effects"
    format = fields.format or accepted_format(request) or "json"
    # No version's guarantee covers the people in an upload.
    headers = model_headers(version.ref, "none") if fields.subjects else loaded.headers
    if format == "json":
        body = to_json({"model": version.ref, "warnings": warnings, what: found["entries"]})
        return Response(body, headers=headers, media_type="application/json")
    codes = ", ".join(dict.fromkeys(warning.code for warning in warnings))
    batch = as_batch(found["entries"])
    contents = Contents.of_batch(loaded.title(what.title(), f"-{what}"), batch)
    headers = headers | ({"X-Warnings": codes} if codes else {})
    return TableResponse(request, iter([batch]), format, contents, headers, short=True)


def _answer(request: Request, loaded: Loaded, fields: MarginsRequest | EffectsRequest) -> str:
    if fields.subjects:  # never kept: it is for curators, and must not outlive the upload
        with subjects_if_allowed(request, loaded, fields.subjects) as subjects:
            return answer(loaded.model, fields, part_of(request), subjects)
    answers: Answers = request.app.state.registry.answers
    question = question_of(fields)
    if (found := answers.get(loaded.version, question)) is None:
        found = answer(loaded.model, fields, part_of(request))
        answers.keep(loaded.version, question, found)
    return found
