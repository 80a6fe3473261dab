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
from cohortsmith.spec.privacy import PrivacyRequest
from cohortsmith.spec.rules import RuleOptions
from cohortsmith.spec.tables import MOST_TABLES, LinkedTable, Others, Stacked, TableName, Times


class Event(Request):
    """Statuses other than `value` and those in `competing` mean censoring."""

    status: str
    value: Value = Field(description="The status that means the event.")
    time: str | None = Field(None, description="Without it, the status is a per-visit indicator.")
    competing: list[Value] = Field([], max_length=8)
    entry: str | None = Field(None, description="When each subject came under observation.")
    ends_visits: bool | None = Field(
        None, description="For an event in another table than the visits. Default: as rows show."
    )


class Study(Request):
    """The roles of a dataset's columns. Columns not named are neither modelled nor returned."""

    treatments: list[str] = Field(min_length=1, max_length=16)
    outcomes: list[str] = Field(
        [], max_length=32, description="Optional beside an `event` or `others`."
    )
    covariates: list[str] = Field([], max_length=2000)
    modifiers: list[str] = Field(
        [], max_length=32, description="The margin is conditional on these."
    )
    early_treatments: list[str] = Field([], description="Those that come before the covariates.")
    baseline: list[str] | None = Field(None, description="Covariates fixed before any treatment.")
    subject: str | None = Field(None, description="An id column; samples hold fresh ids in it.")
    visit: str | None = Field(None, description="With `subject`: one row for each of both.")
    visits: Times | None = Field(None, description="A schedule, to which times are mapped.")
    treatment_starts: Value | None = Field(
        None, description="The first visit whose measurements treatment can affect."
    )
    event: Event | None = None
    cluster: str | None = Field(None, description="Groups randomised or sampled together.")
    reference: dict[str, Value] = Field({}, description="For treatments and binary outcomes.")
    types: dict[str, ColumnType] = Field({}, description="Overrides of the detected types.")
    levels: dict[str, list[Value]] = Field({}, description="Ordinal levels, lowest first.")
    where: ExpressionText | None = Field(None, description="Selects the rows to use.")
    others: Others = Field([], description="Columns with no causal role that come back too.")
    rules: RuleOptions = RuleOptions()
    stacked: Stacked | None = Field(None, description="The dataset has a row for each parameter.")
    tables: dict[TableName, LinkedTable] = Field(
        {}, max_length=MOST_TABLES, description="Further datasets, linked by `subject`."
    )
    table: TableName | None = Field(
        None, description="The dataset's own name among `tables`. Default: from its file's name."
    )

    @property
    def is_joined(self) -> bool:
        """Whether its rows must be joined or unstacked before a fit."""
        return bool(self.tables or self.stacked)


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
    privacy: PrivacyRequest | None = Field(None, description="Trains every component privately.")
    description: str | None = Field(None, max_length=2000)
    draft: bool = Field(False, description="Hides the version from guests until it is published.")
