"""The keyword arguments of requests. They are the API's fields, and the server checks them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

from cohortsmith.spec.base import ColumnType, Level

Intervention = Mapping[str, Level | Sequence[Level] | Mapping[str, str]]


class ReadFields(TypedDict, total=False):
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: int | str | None
    dates: str | None
    missing: Sequence[str] | None
    not_missing: Sequence[str] | None
    value_labels: bool | None
    same_people_as: str | None


class StudyFields(TypedDict, total=False):
    treatments: Sequence[str]
    outcomes: Sequence[str]
    covariates: Sequence[str]
    modifiers: Sequence[str]
    early_treatments: Sequence[str]
    baseline: Sequence[str] | None
    subject: str | None
    visit: str | None
    visits: Sequence[float] | None
    treatment_starts: Level | None
    event: Mapping[str, Any] | None
    cluster: str | None
    reference: Mapping[str, Level]
    types: Mapping[str, ColumnType]
    levels: Mapping[str, Sequence[Level]]
    where: str | None
    others: Sequence[str] | Literal["all"]
    rules: Mapping[str, Any] | None
    stacked: Mapping[str, Any] | None
    tables: Mapping[str, Mapping[str, Any]]
    table: str | None


class FitFields(StudyFields, total=False):
    """The study's fields, then those of the fit itself."""

    seed: int | None
    training: Mapping[str, Any] | None
    privacy: Mapping[str, Any] | None
    description: str | None
    draft: bool | None


class DeriveFields(TypedDict, total=False):
    model: str | None
    margin: Mapping[str, Mapping[str, Any]] | None
    assignment: Mapping[str, Any] | None
    dependence: Mapping[str, Any] | None
    population: Mapping[str, str] | None
    privacy: Mapping[str, Any] | None
    seed: int | None
    description: str | None
    draft: bool | None


class _PopulationFields(TypedDict, total=False):
    given: str | None
    at: Mapping[str, Level] | None


class SampleFields(_PopulationFields, total=False):
    n: int | None
    seed: int | None
    offset: int | None
    do: Intervention | None
    potential_outcomes: Mapping[str, Intervention] | None
    extras: Sequence[str] | None
    columns: Sequence[str] | None
    censoring: bool | None
    table: str | None
    parameters: Mapping[str, Level] | None  # a benchmark's


class _AnalysisFields(_PopulationFields, total=False):
    outcomes: Sequence[str] | None
    times: Sequence[Level] | None
    level: float | None
    quantiles: Sequence[float] | None
    among: Mapping[str, Level] | None
    subjects: Any  # a dataset, its id, a path or a DataFrame


class MarginsFields(_AnalysisFields, total=False):
    do: Intervention | Sequence[Intervention] | None


class EffectsFields(_AnalysisFields, total=False):
    treated: Intervention | None
    control: Intervention | None
    measure: str | None


class PredictionFields(TypedDict, total=False):
    potential_outcomes: Mapping[str, Intervention] | None
    outcomes: Sequence[str] | None
    times: Sequence[Level] | None
    quantiles: Sequence[float] | None


class ScoreFields(_PopulationFields, total=False):
    """Which effect is the truth, and then which columns and rows the estimator sees."""

    outcome: str | None
    time: Level | None
    treated: Intervention | None
    control: Intervention | None
    measure: str | None
    among: Mapping[str, Level] | None
    columns: Sequence[str] | None
    extras: Sequence[str] | None
    censoring: bool | None
    table: str | None
    parameters: Mapping[str, Level] | None  # a benchmark's


class PowerFields(_PopulationFields, total=False):
    outcome: str | None
    treated: Intervention | None
    control: Intervention | None
    time: Level | None
    summary: Literal["at_time", "mean"] | None
    covariates: Sequence[str] | None
    replicates: int | None
    alpha: float | None
    analysis: Literal["unadjusted", "adjusted"] | None
    allocation: Mapping[str, float] | None
    seed: int | None
