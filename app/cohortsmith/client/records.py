"""The server's answers. Fields that a newer server adds are kept as attributes."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ConfigDict

from cohortsmith.errors import Fault, Notice
from cohortsmith.spec.base import Level
from cohortsmith.spec.results import Effect, Margin

if TYPE_CHECKING:
    import polars as pl


class Record(BaseModel):
    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True)


class Column(Record):
    name: str
    type: str
    missing: int
    min: Level | None = None
    max: Level | None = None
    mean: float | None = None
    levels: list[Level] | None = None


class Dataset(Record):
    id: str
    name: str
    rows: int
    sha256: str
    created_at: datetime
    columns: list[Column]
    warnings: list[Notice]
    source: dict[str, Any] = {}


class Charge(Record):
    """One attempt of a private job."""

    job: str
    attempt: int
    kind: str
    state: str
    model: str | None
    dataset: str
    epsilon: float
    delta: float
    rho: float
    created_at: datetime


class Budget(Record):
    """With no budget set, `epsilon`, `delta`, `rho` and `remaining` are None."""

    dataset: str
    sha256: str
    epsilon: float | None
    delta: float | None
    rho: float | None
    spent: float
    spent_delta: float | None
    spent_rho: float
    remaining: float | None
    warnings: list[Notice]
    charges: list[Charge]
    shared_with: list[str] = []


class GeneratorOption(Record):
    name: str
    description: str
    needs: str
    suits: str


class ScopeOption(Record):
    name: str
    when: str
    protects: str


class PrivacyOptions(Record):
    generators: list[GeneratorOption]
    default: str
    scopes: list[ScopeOption]


class Problem(Record):
    code: str
    detail: str
    errors: list[Fault] = []


class Job(Record):
    id: str
    kind: str
    state: str
    progress: float
    stage: str
    attempt: int
    request: dict[str, Any]
    result: dict[str, Any] | None
    error: Problem | None
    created_at: datetime

    @property
    def has_ended(self) -> bool:
        return self.state not in {"queued", "running"}


class Model(Record):
    """A name, with its newest version."""

    name: str
    version: int
    aliases: dict[str, int]


class Reason(Record):
    """Why a suggestion gives `columns` their place in the study's `field`."""

    field: str
    columns: list[str]
    detail: str
    needs_review: bool = False
    table: str | None = None


class Suggestion(Record):
    """Fit it with `client.fit(suggestion.dataset, name, **suggestion.study)`."""

    dataset: str
    study: dict[str, Any]
    reasons: list[Reason]


class Rule(Record):
    """One that is `kept` holds in every row streamed. Otherwise `reason` says why not."""

    kind: str
    columns: list[str]
    text: str
    declared: bool
    kept: bool
    reason: str | None = None
    expression: str | None = None
    table: str | None = None


class Version(Record):
    name: str
    version: int
    aliases: list[str]
    description: str | None
    study: dict[str, Any]
    privacy: dict[str, Any]
    lineage: dict[str, Any]
    warnings: list[Notice]
    created_at: datetime
    rules: list[Rule] = []
    draft: bool = False

    @property
    def ref(self) -> str:
        """`name@3`, which always means this version."""
        return f"{self.name}@{self.version}"


class Benchmark(Record):
    name: str
    description: str
    parameters: dict[str, Any]
    study: dict[str, Any]
    truth: list[Effect]


class Release(Record):
    """What came from a version, with its scope and a sentence on what that protects."""

    privacy_scope: str | None = None
    privacy_statement: str | None = None
    privacy_epsilon: float | None = None
    privacy_delta: float | None = None


class Download(Release):
    """What was written. `model` and `seed` give the same rows again.

    `warnings` say what was changed to suit the format. `files` are those unpacked into a folder.
    """

    model: str | None
    seed: int | None
    size: int
    warnings: list[Notice] = []
    files: list[Path] = []


class Margins(Release):
    model: str
    warnings: list[Notice]
    margins: list[Margin]

    def to_frame(self) -> "pl.DataFrame":
        return _frame(self.margins)


class Effects(Release):
    model: str
    warnings: list[Notice]
    effects: list[Effect]

    def to_frame(self) -> "pl.DataFrame":
        return _frame(self.effects)


class PowerEstimate(Record):
    n: int
    power: float
    mc_error: float


class Power(Record):
    model: str
    outcome: str
    test: str
    power: list[PowerEstimate]
    warnings: list[Notice] = []

    def to_frame(self) -> "pl.DataFrame":
        return _frame(self.power)


def _frame(entries: list[Any]) -> "pl.DataFrame":
    """Flat columns, named as in the server's tables: `do.dose`, `interval.low`."""
    import polars as pl

    rows = [_flat(entry.model_dump(mode="json")) for entry in entries]
    return pl.DataFrame(rows, infer_schema_length=None, strict=False)


def _flat(entry: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, value in entry.items():
        if name == "interval":
            row["interval.low"], row["interval.high"] = value or (None, None)
        elif name == "doubly_robust":
            row |= {f"{name}.{key}": part for key, part in _flat(value or {}).items()}
        elif isinstance(value, dict):
            for key, part in value.items():
                row[f"{name}.{key}"] = str(part) if isinstance(part, list | dict) else part
        else:
            row[name] = value
    return row
