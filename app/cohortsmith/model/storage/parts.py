"""The method's objects as a tree of JSON whose leaves name tensors."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from torch import Tensor

from cohortsmith.frengression.calibration.build import Calibration
from cohortsmith.frengression.calibration.cells import Cells
from cohortsmith.frengression.calibration.dependence import Copula, Dependence
from cohortsmith.frengression.calibration.lookup import Lookup
from cohortsmith.frengression.calibration.margin_tables import MarginTables
from cohortsmith.frengression.data.grid import Grid
from cohortsmith.frengression.data.history import FeatureDesign
from cohortsmith.frengression.data.plan import VisitPlan
from cohortsmith.frengression.data.scale import Scale
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.debiasing.sampling_error import SamplingError
from cohortsmith.frengression.model import Frengression, Stage
from cohortsmith.frengression.numerics.network import Network
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.outcome.margin import FlexibleMargin, PreAdditiveMargin
from cohortsmith.frengression.outcome.response import Response
from cohortsmith.frengression.past.chain import Chain
from cohortsmith.frengression.survival.hazards import Events, Hazard
from cohortsmith.model.others.chains import OtherChain

# These tags, and the fields' stored names, are the format. Neither may ever change.
_PARTS: dict[str, type] = {
    "frengression": Frengression,
    "design": FeatureDesign,
    "plan": VisitPlan,
    "stage": Stage,
    "chain": Chain,
    "variable": Variable,
    "scale": Scale,
    "grid": Grid,
    "network": Network,
    "outcome": Outcome,
    "response": Response,
    "flexible_margin": FlexibleMargin,
    "pre_additive_margin": PreAdditiveMargin,
    "events": Events,
    "hazard": Hazard,
    "calibration": Calibration,
    "dependence": Dependence,
    "copula": Copula,
    "cells": Cells,
    "lookup": Lookup,
    "anchor_tables": MarginTables,
    "sampling_error": SamplingError,
    "others": OtherChain,
}
_STORED_AS = {"unpenalised": "leading", "held": "pin", "fitted_margins": "anchors"}
_NAMED = {stored: name for name, stored in _STORED_AS.items()}
_TAGS = {part: tag for tag, part in _PARTS.items()}


class Flattener:
    """A tensor that several parts share is stored once."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._names: dict[int, str] = {}

    def flatten(self, value: Any, path: str) -> Any:
        if isinstance(value, Tensor):
            if self._names.setdefault(id(value), path) == path:
                self.tensors[path] = value.detach().cpu().contiguous().clone()
            return {"tensor": self._names[id(value)]}
        if isinstance(value, tuple):
            return [self.flatten(item, f"{path}.{k}") for k, item in enumerate(value)]
        if is_dataclass(value):
            stored = (f.name for f in fields(value) if f.metadata.get("stored", True))
            own = {_STORED_AS.get(name, name): getattr(value, name) for name in stored}
            named = {name: self.flatten(item, f"{path}.{name}") for name, item in own.items()}
            return {"part": _TAGS[type(value)], "fields": named}
        return value


def restore(node: Any, tensors: Mapping[str, Tensor]) -> Any:
    match node:
        case {"tensor": name}:
            return tensors[name]
        case {"part": tag, "fields": named}:
            return _PARTS[tag](**{_NAMED.get(k, k): restore(v, tensors) for k, v in named.items()})
        case list():
            return tuple(restore(item, tensors) for item in node)
    return node
