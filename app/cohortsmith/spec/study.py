"""A study, and a request to fit one."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from cohortsmith.spec.base import (
    NAME_PATTERN,
    ColumnType,
    ExpressionText,
    Request,
    Seed,
    Value,
    Whole,
)


class Study(Request):
    """The roles of a dataset's columns. Columns not named are neither modelled nor returned."""

    treatments: list[str] = Field(min_length=1, max_length=16)
    outcomes: list[str] = Field(min_length=1, max_length=32)
    covariates: list[str] = Field([], max_length=2000)
    modifiers: list[str] = Field(
        [], max_length=32, description="The margin is conditional on these."
    )
    baseline: list[str] | None = Field(None, description="Covariates that `given` may name.")
    subject: str | None = Field(None, description="An id column; samples hold fresh ids in it.")
    reference: dict[str, Value] = Field({}, description="For treatments and binary outcomes.")
    types: dict[str, ColumnType] = Field({}, description="Overrides of the detected types.")
    levels: dict[str, list[Value]] = Field({}, description="Ordinal levels, lowest first.")
    where: ExpressionText | None = Field(None, description="Selects the rows to use.")


class Training(Request):
    """Never needed for a good fit."""

    margin_form: Literal["flexible", "pre_anm"] = "flexible"
    max_steps: Annotated[Whole, Field(ge=20, le=100_000)] = 4000


class FitRequest(Request):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "dataset": "ds_0123456789abcdef01234567",
                    "model": "trial",
                    "study": {"treatments": ["x"], "outcomes": ["y"], "covariates": ["z1", "z2"]},
                }
            ]
        }
    )

    dataset: str
    model: str = Field(pattern=NAME_PATTERN)
    study: Study
    seed: Seed = 0
    training: Training = Training()
    description: str | None = Field(None, max_length=2000)
