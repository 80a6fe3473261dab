"""The answer to a request for margins or effects, in the form in which it is kept."""

import torch
from pydantic_core import to_json

from cohortsmith.analysis.effects import describe_effects
from cohortsmith.analysis.margins import describe_margins
from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.model.fitted import FittedModel
from cohortsmith.spec.queries import EffectsRequest, MarginsRequest


@torch.inference_mode()
def answer(
    model: FittedModel,
    request: MarginsRequest | EffectsRequest,
    where: str,
    subjects: Subjects | None = None,
) -> str:
    """JSON, with `entries` and `warnings`."""
    entries, warnings = (
        describe_margins(model, request, where, subjects)
        if isinstance(request, MarginsRequest)
        else describe_effects(model, request, where, subjects)
    )
    return to_json({"entries": entries, "warnings": warnings}, inf_nan_mode="null").decode()
