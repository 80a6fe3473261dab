"""The method's objects as a tree of JSON whose leaves name tensors."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from torch import Tensor

from cohortsmith.frengression.calibration.anchor_tables import AnchorTables
from cohortsmith.frengression.calibration.build import Calibration
from cohortsmith.frengression.calibration.cells import Cells
from cohortsmith.frengression.calibration.lookup import Lookup
from cohortsmith.frengression.calibration.scores import Copula
from cohortsmith.frengression.calibration.walk import Dependence
from cohortsmith.frengression.chain import Chain
from cohortsmith.frengression.course import Plan
from cohortsmith.frengression.events import Events, Hazard
from cohortsmith.frengression.grid import Grid
from cohortsmith.frengression.history import Design
from cohortsmith.frengression.margin import FlexibleMargin, PreAdditiveMargin
from cohortsmith.frengression.model import Frengression, Stage
from cohortsmith.frengression.network import Network
from cohortsmith.frengression.outcome import Outcome
from cohortsmith.frengression.response import Response
from cohortsmith.frengression.scale import Scale
from cohortsmith.frengression.variable import Variable

# These tags, and the classes' field names, are the format. Renaming one needs a new version.
_PARTS: dict[str, type] = {
    "frengression": Frengression,
    "design": Design,
    "plan": Plan,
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
    "anchor_tables": AnchorTables,
}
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
            named = {
                f.name: self.flatten(getattr(value, f.name), f"{path}.{f.name}")
                for f in fields(value)
            }
            return {"part": _TAGS[type(value)], "fields": named}
        return value


def restore(node: Any, tensors: Mapping[str, Tensor]) -> Any:
    match node:
        case {"tensor": name}:
            return tensors[name]
        case {"part": tag, "fields": named}:
            return _PARTS[tag](**{name: restore(item, tensors) for name, item in named.items()})
        case list():
            return tuple(restore(item, tensors) for item in node)
    return node
