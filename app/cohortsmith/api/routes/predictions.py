"""Predictions for uploaded subjects."""

from fastapi import APIRouter, Request, Response

from cohortsmith.analysis.subjects.predictions import Predictions
from cohortsmith.api.dependencies import LoadedModel, model_headers
from cohortsmith.api.query import from_query, part_of
from cohortsmith.api.streaming import TABLE_RESPONSES, TableResponse, accepted_format
from cohortsmith.api.subjects import open_subjects
from cohortsmith.errors import Faults
from cohortsmith.spec.queries import PredictionsRequest
from cohortsmith.tables.writing import WRITERS, most_subjects

router = APIRouter(prefix="/v1/models", tags=["predictions"], responses=TABLE_RESPONSES)


@router.post("/{ref}/predictions", response_class=Response)
def post_predictions(request: Request, loaded: LoadedModel, body: PredictionsRequest) -> Response:
    """Streams each subject's expected outcomes under each intervention, given their covariates."""
    fields, where = from_query(PredictionsRequest, request, body), part_of(request)
    subjects = open_subjects(request, loaded, fields.subjects)
    predictions = Predictions(loaded.model, subjects, fields, where)
    format = fields.format or accepted_format(request) or "csv"
    contents = predictions.contents(loaded.title("Predictions", "-predictions"))
    most_cells, faults = (
        request.app.state.registry.settings.max_file_cells,
        Faults("too_large_for_format"),
    )
    most = most_subjects(contents, len(predictions.times), most_cells)
    if not WRITERS[format].streams and subjects.count > most:
        faults.add(
            [where, "format"],
            f"{format} cannot be streamed, so it holds these predictions for at most {most:,} "
            "subjects. Ask for a format that streams, such as csv, parquet or xpt.",
        )
    faults.raise_any()
    # No version's guarantee covers the people in an upload.
    headers = model_headers(loaded.version.ref, "none") | {"Cache-Control": "no-store"}
    if warnings := [*predictions.warnings, *loaded.version.warnings]:
        headers["X-Warnings"] = ", ".join(dict.fromkeys(warning.code for warning in warnings))
    return TableResponse(request, predictions.batches(), format, contents, headers)
