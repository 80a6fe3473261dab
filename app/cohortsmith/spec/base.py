"""Types that requests share."""

import math
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

# Carries the API key where a proxy needs `Authorization` for itself.
KEY_HEADER = "X-API-Key"

ColumnType = Literal[
    "continuous",
    "integer",
    "binary",
    "categorical",
    "ordinal",
    "date",
    "identifier",
    "text",
    "constant",
]
Level = bool | int | float | str
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


def check_value(value: Any) -> Level:
    if isinstance(value, str):
        value.encode()  # refuses half a surrogate pair
        return value
    if isinstance(value, int | float) and abs(value) < 1e100 and not math.isnan(value):
        return value
    raise ValueError("Give a finite number, text, true or false")


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Give a number, not true or false")
    return value


Value = Annotated[Level, PlainValidator(check_value, json_schema_input_type=Level)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Seed = Annotated[Whole, Field(ge=0, le=2**63 - 1)]
Probability = Annotated[float, Field(gt=0, lt=1)]
ExpressionText = Annotated[str, Field(min_length=1, max_length=2000)]


def level_text(level: Level) -> str:
    """A level as it is written in a JSON key or a query."""
    if isinstance(level, bool):
        return str(level).lower()
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)
