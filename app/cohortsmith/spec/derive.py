"""A request to replace components of a model."""

from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Discriminator, Field, PlainValidator, Tag, model_validator

from cohortsmith.spec.base import NAME_PATTERN, Request, Seed, check_value
from cohortsmith.spec.privacy import PrivacyRequest

Family = Literal[
    "normal",
    "laplace",
    "student_t",
    "lognormal",
    "gamma",
    "bernoulli",
    "poisson",
    "negative_binomial",
    "hazard",
]
PARAMETERS: dict[Family, tuple[str, ...]] = {
    "normal": ("mean", "sd"),
    "laplace": ("mean", "scale"),
    "student_t": ("mean", "scale", "df"),
    "lognormal": ("meanlog", "sdlog"),
    "gamma": ("mean", "shape"),
    "bernoulli": ("p",),
    "poisson": ("mean",),
    "negative_binomial": ("mean", "size"),
    "hazard": ("rate",),
}


def _check_parameter(value: Any) -> float | str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("Give a number or an expression")
    checked = check_value(value)
    return checked if isinstance(checked, str) else float(checked)


Parameter = Annotated[
    float | str, PlainValidator(_check_parameter, json_schema_input_type=float | str)
]
Number = Annotated[float, Field(strict=True, gt=-1e100, lt=1e100)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]


class FullMargin(Request):
    """A family, with each of its parameters as a number or an expression."""

    family: Family
    mean: Parameter | None = None
    sd: Parameter | None = None
    scale: Parameter | None = None
    df: Parameter | None = None
    meanlog: Parameter | None = None
    sdlog: Parameter | None = None
    shape: Parameter | None = None
    p: Parameter | None = None
    size: Parameter | None = None
    rate: Parameter | None = None

    @property
    def parameters(self) -> dict[str, float | str]:
        return {name: value for name, value in self if name != "family" and value is not None}

    @model_validator(mode="after")
    def _has_its_parameters(self) -> Self:
        if set(self.parameters) != set(wanted := PARAMETERS[self.family]):
            raise ValueError(
                f"The family {self.family} takes {' and '.join(wanted)}, and no others"
            )
        return self


class RelativeMargin(Request):
    """An effect against the fitted reference arm."""

    measure: Literal["difference", "ratio", "odds_ratio", "hazard_ratio"]
    value: Number | dict[str, Number] = Field(description="For each arm, or for a unit of a dose.")
    treatment: str | None = Field(None, description="Needed if the study has several.")


def _margin_form(value: Any) -> str:
    in_full = "family" in value if isinstance(value, dict) else isinstance(value, FullMargin)
    return "full" if in_full else "relative"


MarginSpec = Annotated[
    Annotated[FullMargin, Tag("full")] | Annotated[RelativeMargin, Tag("relative")],
    Discriminator(_margin_form),
]


def _one_of(request: Request, first: str, second: str) -> None:
    if (getattr(request, first) is None) == (getattr(request, second) is None):
        raise ValueError(f"Give either `{first}` or `{second}`")


class Assignment(Request):
    randomize: dict[str, Share] | None = Field(None, description="The probability of each arm.")
    treatment: str | None = Field(None, description="Which to randomize, if there are several.")
    strength: Annotated[float, Field(strict=True, ge=0, le=20)] | None = None

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        _one_of(self, "randomize", "strength")
        if self.treatment is not None and self.randomize is None:
            raise ValueError("`treatment` goes with `randomize`")
        return self


class Dependence(Request):
    strength: Share | None = None
    correlations: dict[str, Annotated[float, Field(strict=True, gt=-1, lt=1)]] | None = Field(
        None, min_length=1, max_length=200
    )

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        _one_of(self, "strength", "correlations")
        return self


class PopulationSource(Request):
    dataset: str


class Changes(Request):
    """Components that are not named stay as they are."""

    margin: dict[str, MarginSpec] = {}
    assignment: Assignment | None = None
    dependence: Dependence | None = None
    population: PopulationSource | None = None
    privacy: PrivacyRequest | None = Field(None, description="Learns g again, privately.")

    @property
    def replaces_covariates(self) -> bool:
        return bool(self.population or self.privacy)

    def then(self, later: "Changes") -> "Changes":
        return Changes(
            margin=self.margin | later.margin,
            assignment=later.assignment or self.assignment,
            dependence=later.dependence or self.dependence,
            population=later.population or (None if later.privacy else self.population),
            privacy=later.privacy or self.privacy,
        )


class DeriveRequest(Changes):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {"model": "chosen", "margin": {"y": {"measure": "difference", "value": 0.5}}}
            ]
        }
    )

    model: str | None = Field(None, pattern=NAME_PATTERN, description="Default: the parent's name.")
    seed: Seed = Field(0, description="For learning a new g. It never reaches the noise.")
    description: str | None = Field(None, max_length=2000)
    draft: bool | None = Field(
        None,
        description="Hides the version from guests until it is published. Default: as its parent.",
    )

    @property
    def changes(self) -> Changes:
        return Changes().then(self)

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.changes == Changes():
            raise ValueError(
                "Give a `margin`, an `assignment`, a `dependence`, a `population` or `privacy`"
            )
        if self.population and self.privacy:
            raise ValueError("`population` and `privacy` both replace the covariates. Give one")
        return self
