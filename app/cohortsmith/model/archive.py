"""The stored form of a model: a zip of JSON and safetensors. Nothing in it is executed."""

import io
import json
import zipfile
from dataclasses import fields, is_dataclass
from typing import Any

import safetensors.torch
from torch import Tensor

from cohortsmith.errors import ConflictError
from cohortsmith.frengression.chain import Chain
from cohortsmith.frengression.grid import Grid
from cohortsmith.frengression.margin import FlexibleMargin, PreAdditiveMargin
from cohortsmith.frengression.network import Network
from cohortsmith.frengression.outcome import Outcome
from cohortsmith.frengression.response import Response
from cohortsmith.frengression.scale import Scale
from cohortsmith.frengression.simulator import Frengression
from cohortsmith.frengression.variable import Variable
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import Layout

FORMAT_VERSION = 1

# These tags, and the classes' field names, are the format. Renaming one needs a new version.
_PARTS: dict[str, type] = {
    "frengression": Frengression,
    "chain": Chain,
    "variable": Variable,
    "scale": Scale,
    "grid": Grid,
    "network": Network,
    "outcome": Outcome,
    "response": Response,
    "flexible_margin": FlexibleMargin,
    "pre_additive_margin": PreAdditiveMargin,
}
_TAGS = {part: tag for tag, part in _PARTS.items()}


def pack(model: FittedModel) -> bytes:
    """The same model always gives the same bytes."""
    tensors: dict[str, Tensor] = {}
    manifest = {
        "format": "cohortsmith-model",
        "format_version": FORMAT_VERSION,
        "subjects": model.subjects,
        "identified": model.identified,
        "layout": model.layout.model_dump(mode="json"),
        "simulator": _flatten(model.simulator, "simulator", tensors),
    }
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), json.dumps(manifest, allow_nan=False))
        archive.writestr(zipfile.ZipInfo("weights.safetensors"), safetensors.torch.save(tensors))
    return sink.getvalue()


def unpack(data: bytes) -> FittedModel:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        manifest = json.loads(archive.read("model.json"))
        if manifest["format_version"] > FORMAT_VERSION:
            raise ConflictError(
                "newer_format", "A newer release stored this model. Upgrade cohortsmith."
            )
        tensors = safetensors.torch.load(archive.read("weights.safetensors"))
    return FittedModel(
        Layout.model_validate(manifest["layout"]),
        _restore(manifest["simulator"], tensors),
        manifest["subjects"],
        manifest["identified"],
    )


def _flatten(value: Any, path: str, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        tensors[path] = value.detach().cpu().contiguous().clone()
        return {"tensor": path}
    if isinstance(value, tuple):
        return [_flatten(item, f"{path}.{k}", tensors) for k, item in enumerate(value)]
    if is_dataclass(value):
        named = {
            f.name: _flatten(getattr(value, f.name), f"{path}.{f.name}", tensors)
            for f in fields(value)
        }
        return {"part": _TAGS[type(value)], "fields": named}
    return value


def _restore(node: Any, tensors: dict[str, Tensor]) -> Any:
    match node:
        case {"tensor": name}:
            return tensors[name].clone()
        case {"part": tag, "fields": named}:
            return _PARTS[tag](**{name: _restore(item, tensors) for name, item in named.items()})
        case list():
            return tuple(_restore(item, tensors) for item in node)
    return node
