"""The stored form of a model: a zip of JSON and safetensors. Nothing in it is executed.

An exported archive is the same zip, with the version's record as a third member.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import safetensors.torch
from torch import Tensor

from cohortsmith.errors import InvalidError
from cohortsmith.model.block_plan import FIRST_PLAN, PLANS
from cohortsmith.model.fitted import Derivation, FittedModel, PrivatePast
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.linked.stored import LinkedTables, TrialLayout
from cohortsmith.model.robust.means import ArmMeans
from cohortsmith.model.storage.parts import Flattener, restore
from cohortsmith.spec.derive import Changes
from cohortsmith.spec.privacy import PrivacyRequest

FORMAT_VERSION = 2
MANIFEST, WEIGHTS, RECORD = "model.json", "weights.safetensors", "version.json"
_FORMAT = "cohortsmith-model"


def pack(model: FittedModel) -> bytes:
    """The same model always gives the same bytes."""
    parts = Flattener()
    manifest = {"format": _FORMAT, "format_version": FORMAT_VERSION} | _described(model, parts, "")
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
    return _restored(manifest, tensors)


def _described(model: FittedModel, parts: Flattener, path: str) -> dict[str, Any]:
    derivation, past, tables = model.derivation, model.private_past, model.tables
    return {
        "subjects": model.subjects,
        "identified": model.identified,
        "block_plan": model.block_plan.number,
        "robust_means": {name: each.model_dump() for name, each in model.robust_means.items()},
        "layout": model.columns.model_dump(mode="json"),
        "fitted": parts.flatten(model.fitted, f"{path}fitted"),
        "calibration": parts.flatten(model.calibration, f"{path}calibration"),
        "derivation": derivation
        and {
            "changes": derivation.changes.model_dump(mode="json", exclude_none=True),
            "model": parts.flatten(derivation.model, f"{path}derivation.model"),
            "calibration": parts.flatten(derivation.calibration, f"{path}derivation.calibration"),
        },
        "privacy": model.privacy and model.privacy.model_dump(mode="json"),
        "others": parts.flatten(model.others, f"{path}others"),
        "tables": tables
        and {
            "layout": tables.layout.model_dump(mode="json"),
            "chains": parts.flatten(tables.chains, f"{path}tables"),
        },
        "has_fitted_outcomes": model.has_fitted_outcomes,
        "private_past": past
        and {
            "model": _described(past.model, parts, f"{path}private_past."),
            "replaced": past.replaced.model_dump(mode="json"),
        },
    }


def _restored(manifest: dict[str, Any], tensors: Mapping[str, Tensor]) -> FittedModel:
    derived, privacy, past = (manifest[key] for key in ("derivation", "privacy", "private_past"))
    tables = manifest.get("tables")
    return FittedModel(
        CohortLayout.model_validate(manifest["layout"]),
        restore(manifest["fitted"], tensors),
        restore(manifest["calibration"], tensors),
        int(manifest["subjects"]),
        bool(manifest["identified"]),
        derived
        and Derivation(
            Changes.model_validate(derived["changes"]),
            restore(derived["model"], tensors),
            restore(derived["calibration"], tensors),
        ),
        {name: ArmMeans(**each) for name, each in manifest["robust_means"].items()},
        privacy and PrivacyRequest.model_validate(privacy),
        bool(manifest["has_fitted_outcomes"]),
        past
        and PrivatePast(
            _restored(past["model"], tensors), CohortLayout.model_validate(past["replaced"])
        ),
        restore(manifest.get("others", []), tensors),
        tables
        and LinkedTables(
            TrialLayout.model_validate(tables["layout"]), restore(tables["chains"], tensors)
        ),
        PLANS[manifest.get("block_plan", FIRST_PLAN.number)],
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
