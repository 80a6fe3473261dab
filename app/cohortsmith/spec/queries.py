"""Requests for samples, margins and effects."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator

from cohortsmith.spec.base import (
    ExpressionText,
    Level,
    Probability,
    Request,
    Seed,
    Value,
    Whole,
    check_value,
)

MOST_SUBJECTS = 10**10
TableFormat = Literal[
    "csv", "ndjson", "arrow", "parquet", "xpt", "dataset-json", "xlsx", "dta", "sav"
]
Measure = Literal[
    "difference", "ratio", "odds_ratio", "quantile_difference", "rmst_difference", "hazard_ratio"
]


class Rule(Request):
    """A treatment decided for each subject from what is known before it."""

    rule: ExpressionText


def _check_setting(value: Any) -> Any:
    # One message reads better than one for each member of the union.
    if isinstance(value, dict | Rule):
        return Rule.model_validate(value)
    return [check_value(item) for item in value] if isinstance(value, list) else check_value(value)


Setting = Annotated[
    Level | list[Level] | Rule,
    PlainValidator(_check_setting, json_schema_input_type=Level | list[Level] | Rule),
    PlainSerializer(lambda setting: setting, Level | list[Level] | Rule),
]
Intervention = dict[str, Setting]
ArmName = Annotated[str, Field(min_length=1, max_length=64)]
Subjects = Annotated[
    str,
    Field(min_length=1, max_length=64, description="A dataset of baseline covariates, by its id."),
]


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


class PopulationRequest(Request):
    given: ExpressionText | None = Field(None, description="Eligibility, over baseline covariates.")
    at: dict[str, Value] = Field({}, description="Fixes modifiers at values.")


class SampleRequest(PopulationRequest):
    n: Annotated[Whole, Field(ge=1, le=MOST_SUBJECTS)] = 1000
    seed: Seed | None = None
    offset: Annotated[Whole, Field(ge=0, le=MOST_SUBJECTS)] = 0
    format: TableFormat | None = None
    do: Intervention = {}
    potential_outcomes: dict[ArmName, Intervention] = Field({}, max_length=32)
    extras: list[Literal["propensity", "conditional_means"]] = []
    columns: list[str] | None = Field(None, min_length=1)
    censoring: bool = True
    table: str | None = Field(
        None, max_length=64, description="One of the study's tables, or `*` for a zip of all."
    )


class OutcomesRequest(Request):
    outcomes: list[str] | None = Field(None, min_length=1, description="Default: all of them.")
    times: list[Value] | None = Field(
        None,
        min_length=1,
        max_length=500,
        description="Default: every visit, or the end of follow-up.",
    )
    quantiles: list[Probability] = Field([], max_length=101)


class AnalysisRequest(OutcomesRequest, PopulationRequest):
    level: float = Field(0.95, gt=0, le=0.999999)
    format: Literal["json"] | TableFormat | None = None
    among: dict[str, Value] = Field(
        {}, description="Only those who would have had these treatments unprompted."
    )
    subjects: Subjects | None = None


class PredictionsRequest(OutcomesRequest):
    subjects: Subjects
    potential_outcomes: dict[ArmName, Intervention] = Field(
        {}, max_length=32, description="Default: each arm, named by its level."
    )
    format: TableFormat | None = None


class MarginsRequest(AnalysisRequest):
    do: Annotated[list[Intervention] | None, BeforeValidator(_as_list)] = Field(
        None, min_length=1, max_length=200, description="Default: each arm."
    )


class EffectsRequest(AnalysisRequest):
    treated: Intervention | None = None
    control: Intervention | None = None
    measure: Measure = "difference"
