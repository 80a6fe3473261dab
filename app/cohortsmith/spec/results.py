"""The entries of margins and effects. A benchmark's truth has the same shape."""

from pydantic import BaseModel

from cohortsmith.spec.base import Level
from cohortsmith.spec.queries import Intervention, Measure


class Margin(BaseModel):
    do: Intervention
    outcome: str
    outcome_level: Level | None = None
    time: float | str | None = None
    mean: float
    interval: tuple[float, float] | None
    mc_error: float
    quantiles: dict[str, Level]
    probabilities: dict[str, float] | None
    extrapolated: bool


class DoublyRobust(BaseModel):
    """The same effect, estimated from the real rows without the model."""

    estimate: float
    interval: tuple[float, float]
    agrees: bool


class Effect(BaseModel):
    outcome: str
    outcome_level: Level | None = None
    time: float | str | None = None
    measure: Measure = "difference"
    quantile: float | None = None
    treated: Intervention
    control: Intervention
    estimate: float
    interval: tuple[float, float] | None = None
    mc_error: float = 0.0
    extrapolated: bool = False
    doubly_robust: DoublyRobust | None = None
