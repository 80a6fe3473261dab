"""A request for the power of simulated trials, and its result."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from cohortsmith.errors import Notice
from cohortsmith.spec.base import Probability, Request, Seed, Value, Whole
from cohortsmith.spec.queries import Intervention, PopulationRequest

Test = Literal["t_test", "ancova", "chi_squared", "logistic_score", "log_rank", "cox_score"]
Size = Annotated[Whole, Field(ge=4, le=100_000)]
Weight = Annotated[float, Field(ge=1e-6, le=1e6)]


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


class Allocation(Request):
    """Weights: 2 and 1 treat two subjects for each control."""

    treated: Weight
    control: Weight


class PowerRequest(PopulationRequest):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"n": [200, 400], "replicates": 1000, "analysis": "adjusted", "seed": 0}]
        }
    )

    n: Annotated[list[Size], BeforeValidator(_as_list)] = Field(
        min_length=1, max_length=50, description="Subjects in both arms together."
    )
    replicates: Annotated[Whole, Field(ge=10, le=100_000)] = 1000
    alpha: Probability = Field(0.05, description="Two-sided.")
    analysis: Literal["unadjusted", "adjusted"] = "unadjusted"
    covariates: list[str] | None = Field(
        None, min_length=1, description="For `adjusted`. Default: all that precede treatment."
    )
    seed: Seed = 0
    allocation: Allocation = Allocation(treated=1, control=1)
    outcome: str | None = Field(None, description="Default: the event, or the only outcome.")
    treated: Intervention | None = None
    control: Intervention | None = None
    time: Value | None = Field(None, description="Default: the last visit, or end of follow-up.")
    summary: Literal["at_time", "mean"] = Field(
        "at_time", description="Of a repeated outcome: its value at `time`, or its mean up to then."
    )


class PowerPoint(BaseModel):
    n: int
    power: float
    mc_error: float
    n_treated: int
    n_control: int
    analysed: float = Field(description="The mean number of subjects whose endpoint is recorded.")
    events: float | None = Field(description="The mean number, of an event or a binary outcome.")
    untestable: int = Field(description="Trials that allowed no test. They count as failures.")


class PowerResult(BaseModel):
    model: str
    outcome: str
    time: float | str | None
    treated: Intervention
    control: Intervention
    test: Test
    covariates: list[str]
    power: list[PowerPoint]
    warnings: list[Notice]
