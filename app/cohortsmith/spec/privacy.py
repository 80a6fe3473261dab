"""A request for differential privacy, and what a version says of its own."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, computed_field, model_validator

from cohortsmith.errors import Notice
from cohortsmith.spec.base import Request, Value, Whole, check_value, level_text

Scope = Literal["none", "covariates_only", "full"]
Generator = Literal["tree", "star", "neural"]
DomainType = Literal["continuous", "integer", "binary", "categorical", "ordinal", "date"]
DEFAULT_GENERATOR: Generator = "neural"
LEVELLED = ("binary", "categorical", "ordinal")
LARGEST_EPSILON = 10_000

Epsilon = Annotated[float, Field(strict=True, ge=1e-6, le=LARGEST_EPSILON)]
Delta = Annotated[float, Field(strict=True, gt=0, lt=1)]

_FULL = (
    "Everything that this version returns is differentially private for each subject: "
    "samples, margins, effects, metadata and the archive. The study and the declared domain "
    "are taken as public, and the quality report is not protected."
)
# Plain ASCII, since each is also sent as a header.
STATEMENTS: dict[Scope, str] = {
    "none": "Nothing that this version returns has a privacy guarantee.",
    "covariates_only": (
        "Only covariate and treatment columns, released without outcomes, are differentially "
        "private. Outcomes, effects, metadata and the archive are not, so the dataset as a whole "
        "is not private."
    ),
    "full": (
        f"{_FULL} A test on these synthetic rows can mistake privacy noise for an effect, so it is "
        "not valid for the real study: use the intervals of the version's effects."
    ),
}
_BY_ROW = "The study names no `subject`, so a person with several rows is protected less."


def _check_bound(value: Any) -> float | str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("Give a number, or a date such as '2020-03-31'")
    if isinstance(value, str):
        try:
            return date.fromisoformat(value).isoformat()
        except ValueError:
            raise ValueError("Give a number without quotes, or a date as '2020-03-31'") from None
    check_value(value)
    return value


Bound = Annotated[float | str, BeforeValidator(_check_bound)]


class Domain(Request):
    """What one column may hold, known without looking at the rows: `levels`, or both bounds."""

    min: Bound | None = None
    max: Bound | None = None
    levels: list[Value] | None = Field(
        None, min_length=1, max_length=1000, description="The first stands in for any other value."
    )
    type: DomainType | None = Field(
        None, description="Default: continuous or date with bounds, else binary or categorical."
    )
    decimals: Annotated[Whole, Field(ge=0, le=10)] | None = Field(
        None, description="Default: no rounding."
    )
    nullable: bool = Field(False, description="Whether samples may have missing values.")
    varies: bool = Field(
        True, description="Whether it may change from visit to visit. One in `baseline` never does."
    )

    @model_validator(mode="after")
    def _holds_together(self) -> Self:
        """What is merely lacking is listed later, together with the columns that are."""
        if self.levels is not None:
            if self.min is not None or self.max is not None:
                raise ValueError("Give `levels`, or `min` and `max`, but not both")
            if len({level_text(level) for level in self.levels}) < len(self.levels):
                raise ValueError("List each level once")
        elif self.min is not None and self.max is not None:
            if isinstance(self.min, str) != isinstance(self.max, str):
                raise ValueError("`min` and `max` must both be numbers, or both dates")
            if self.min >= self.max:  # type: ignore[operator]
                raise ValueError("`min` must be below `max`")
        return self


class PrivacyRequest(Request):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "epsilon": 1,
                    "delta": 1e-6,
                    "domain": {"age": {"min": 18, "max": 90}, "sex": {"levels": ["F", "M"]}},
                }
            ]
        }
    )

    epsilon: Epsilon
    delta: Delta
    generator: Generator = DEFAULT_GENERATOR
    domain: dict[str, Domain] = Field(
        {}, max_length=4000, description="Required for every column that is read."
    )


class Privacy(BaseModel):
    """The guarantee, for one subject added or removed with all their visits."""

    scope: Scope = "none"
    epsilon: float | None = None
    delta: float | None = None
    rho: float | None = Field(None, description="The same guarantee in zCDP.")
    generator: Generator | None = None
    domain: dict[str, Domain] | None = None
    unit: Literal["subject", "row"] | None = Field(
        None, description="What is protected: `row` if the study names no `subject`."
    )
    assumptions: list[Notice] | None = Field(
        None,
        description="What must not depend on any one subject. Null in a version of release 0.1.0.",
    )

    def with_terms_of(self, other: "Privacy") -> "Privacy":
        """The unit and the assumptions come from the release that read the rows."""
        terms = {"unit": other.unit, "assumptions": other.assumptions}
        return self if self.scope == "none" else self.model_copy(update=terms)

    @computed_field(description="What is and is not protected.")  # type: ignore[prop-decorator]
    @property
    def statement(self) -> str:
        if self.scope == "full" and self.unit is None:
            return _FULL  # a version never changes, and release 0.1.0 said no more
        if self.unit != "row":
            return STATEMENTS[self.scope]
        if self.scope == "full":
            return f"{STATEMENTS['full'].replace('each subject', 'each row')} {_BY_ROW}"
        return f"{STATEMENTS[self.scope]} What is protected is each row. {_BY_ROW}"
