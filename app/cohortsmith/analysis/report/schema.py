"""The report as JSON. Every figure is an aggregate; none is a real subject's row."""

from typing import Literal

from pydantic import BaseModel, Field

from cohortsmith.errors import Notice
from cohortsmith.spec.results import Effect, Margin
from cohortsmith.spec.tables import Stacked

Source = Literal["real", "synthetic"]
Verdict = Literal["good", "flagged", "changed"]
Topic = Literal["likeness", "detection", "disclosure", "causal"]
RegressionKind = Literal["linear", "logistic", "cox"]


class Score(BaseModel):
    name: str
    topic: Topic
    title: str
    synthetic: float
    real: float | None = Field(description="What real rows score. Null where they cannot.")
    real_basis: str = Field(description="How `real` was measured, or why it was not.")
    real_seen_in_training: bool | None
    verdict: Verdict = Field(description="`changed`: it differs in a derived version.")
    reading: str


class Distribution(BaseModel):
    """Shares of recorded values, in each of `levels` or between `edges` (open at both ends)."""

    column: str
    role: str
    levels: list[str] | None
    edges: list[float] | list[str] | None
    shares: dict[Source, list[float]]
    missing: dict[Source, float]


class Correlations(BaseModel):
    """Spearman's. Null where too few subjects have both values, or one does not vary."""

    columns: list[str]
    matrices: dict[Source, list[list[float | None]]]


class Curve(BaseModel):
    source: Source
    arm: str
    values: list[float | None]


class Curves(BaseModel):
    """`arm` is the first value of `treatment`. `level` is given where values are its share."""

    column: str
    level: str | None
    treatment: str
    times: list[float] | list[str]
    curves: list[Curve]


class Overlap(BaseModel):
    """Each arm's shares whose estimated chance of `chance_of` rounds to 0, 0.1, and so on to 1."""

    treatment: str
    chance_of: str
    curves: list[Curve]


class Contrast(Effect):
    unadjusted: dict[Source, float] = Field({}, description="The arms' plain difference in rows.")


class DoseResponse(BaseModel):
    treatment: str
    outcome: str
    doses: list[float]
    margins: list[Margin]


class CalibrationPoint(BaseModel):
    """A reported mean, or the probability of a reported quantile, beside that of sampled rows."""

    do: str
    outcome: str
    time: float | str | None
    quantile: float | None
    reported: float
    sampled: float
    standard_error: float


class Coefficient(BaseModel):
    """For a unit of `column`, or for its `level` against `reference`."""

    column: str
    level: str | None
    reference: str | None
    sd: float = Field(description="The term's standard deviation among the real subjects.")
    real: float
    standard_error: float
    interval: tuple[float, float] = Field(description="The real fit's, at 95%.")
    synthetic: float | None = Field(description="Null where the cohort allows no estimate.")
    mc_error: float | None


class Regression(BaseModel):
    """Main effects of treatments and baseline covariates: differences, or logarithms of ratios."""

    outcome: str
    kind: RegressionKind
    time: float | str | None
    subjects: dict[Source, int]
    coefficients: list[Coefficient]


class BrokenRule(BaseModel):
    """The shares of rows that break it."""

    text: str
    synthetic: float
    real: float


class ArmRate(BaseModel):
    """A mean over the subjects who start on `arm`, whether or not they have a row."""

    arm: str
    real: float
    synthetic: float
    standard_error: float = Field(description="Of the real figure.")


class TermShares(BaseModel):
    """The share of subjects who have a row with this level."""

    column: str
    level: str
    shares: list[ArmRate]


class TableComparison(BaseModel):
    """Its `distributions` are over rows: of each column, and of each parameter's values."""

    name: str
    visit: str | None
    occurs: str | None
    stacked: Stacked | None
    rows: dict[Source, int]
    rows_per_subject: list[ArmRate]
    distributions: list[Distribution]
    terms: list[TermShares]
    pooled_rows: dict[str, int] = Field(description="By column, the real rows of a rare level.")
    rules_checked: int
    broken_rules: dict[str, float] = Field(description="The share of synthetic rows, by rule.")


class Omission(BaseModel):
    parts: list[str]
    code: str
    detail: str


class Comparison(BaseModel):
    """What can be said from rows alone."""

    subjects: dict[Source, int] = {}
    scores: list[Score] = []
    distributions: list[Distribution] = []
    correlations: Correlations | None = None
    trajectories: list[Curves] = []
    cumulative_incidence: list[Curves] = []
    overlap: list[Overlap] = []
    regressions: list[Regression] = []
    broken_rules: list[BrokenRule] = []
    rare_levels: dict[str, int] = Field({}, description="By column, how many reach the samples.")
    omitted: list[Omission] = []


class Report(Comparison):
    model: str
    dataset: str | None = Field(description="The one compared with, if there was one.")
    changed: list[str] = Field(description="Components replaced since the fit.")
    outside_domain: dict[str, float] = Field(
        {}, description="By column, the share of real values that the declared domain excludes."
    )
    warnings: list[Notice]
    effects: list[Contrast]
    dose_response: list[DoseResponse]
    calibration: list[CalibrationPoint]
    tables: list[TableComparison] = []
