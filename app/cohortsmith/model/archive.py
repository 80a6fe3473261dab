"""The stored form of a model: a zip of JSON and safetensors. Nothing in it is executed.

An exported archive is the same zip, with the version's record as a third member.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import safetensors.torch

from cohortsmith.errors import InvalidError
from cohortsmith.model.fitted import Derivation, FittedModel
from cohortsmith.model.layout import Layout
from cohortsmith.model.parts import Flattener, restore
from cohortsmith.model.robust.means import ArmMeans
from cohortsmith.spec.derive import Changes

FORMAT_VERSION = 1
MANIFEST, WEIGHTS, RECORD = "model.json", "weights.safetensors", "version.json"
_FORMAT = "cohortsmith-model"


def pack(model: FittedModel) -> bytes:
    """The same model always gives the same bytes."""
    parts, derivation = Flattener(), model.derivation
    manifest = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "subjects": model.subjects,
        "identified": model.identified,
        "robust_means": {name: each.model_dump() for name, each in model.robust_means.items()},
        "layout": model.columns.model_dump(mode="json"),
        "fitted": parts.flatten(model.fitted, "fitted"),
        "calibration": parts.flatten(model.calibration, "calibration"),
        "derivation": derivation
        and {
            "changes": derivation.changes.model_dump(mode="json", exclude_none=True),
            "model": parts.flatten(derivation.model, "derivation.model"),
            "calibration": parts.flatten(derivation.calibration, "derivation.calibration"),
        },
    }
    text = json.dumps(manifest, allow_nan=False).encode()
    return zipped({MANIFEST: text, WEIGHTS: safetensors.torch.save(parts.tensors)})


def unpack(data: bytes) -> FittedModel:
    members = unzipped(data)
    manifest = json.loads(members[MANIFEST])
    if manifest["format"] != _FORMAT:
        raise ValueError("its format is not a model's")
    if manifest["format_version"] > FORMAT_VERSION:
        raise InvalidError(
            "newer_format",
            f"A newer release stored this model, in format {manifest['format_version']}; this one "
            f"reads up to {FORMAT_VERSION}. Upgrade cohortsmith.",
        )
    tensors = {
        name: tensor.clone() for name, tensor in safetensors.torch.load(members[WEIGHTS]).items()
    }

    def part(node: Any) -> Any:
        return restore(node, tensors)

    derived = manifest["derivation"]
    return FittedModel(
        Layout.model_validate(manifest["layout"]),
        part(manifest["fitted"]),
        part(manifest["calibration"]),
        int(manifest["subjects"]),
        bool(manifest["identified"]),
        derived
        and Derivation(
            Changes.model_validate(derived["changes"]),
            part(derived["model"]),
            part(derived["calibration"]),
        ),
        {name: ArmMeans(**each) for name, each in manifest.get("robust_means", {}).items()},
    )


def zipped(members: Mapping[str, bytes]) -> bytes:
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return sink.getvalue()


def unzipped(data: bytes) -> dict[str, bytes]:
    """The members that a model has. They are stored as they are, so none can outgrow the file."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        entries = [
            entry for entry in archive.infolist() if entry.filename in (MANIFEST, WEIGHTS, RECORD)
        ]
        if len(entries) > 3 or any(entry.compress_type != zipfile.ZIP_STORED for entry in entries):
            raise ValueError("it has been packed again")
        return {entry.filename: archive.read(entry) for entry in entries}
