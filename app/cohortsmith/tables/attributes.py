"""What a file says about a column besides its values, and its form as Arrow field metadata."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, FiniteFloat, StrictInt

Code = StrictInt | FiniteFloat | str
# In place of a display format, for dates that a typed file holds as text, as CDISC's --DTC are.
DATES_AS_TEXT = "ISO 8601"
_AS_JSON = ("value_labels", "codes")


class Attributes(BaseModel):
    """`date_format` is as SAS, Stata or SPSS writes it: `DATE9.`, `%td`, `ADATE10`.

    `value_labels` are by the text of each code. A column that holds the labels in place of the
    codes also has the `codes` of its levels.
    """

    label: str | None = None
    date_format: str | None = None
    value_labels: dict[str, str] = {}
    codes: dict[str, Code] = {}

    def without_value_labels(self) -> "Attributes":
        return Attributes(label=self.label, date_format=self.date_format)

    def as_metadata(self) -> dict[str, str]:
        return {
            key: json.dumps(value, ensure_ascii=False) if key in _AS_JSON else value
            for key, value in self
            if value
        }

    @classmethod
    def from_metadata(cls, metadata: Mapping[bytes, bytes]) -> "Attributes":
        """Another program may use the same keys for something else, which is passed over."""
        found: dict[str, Any] = {}
        for key in cls.model_fields:
            if text := metadata.get(key.encode(), b"").decode(errors="replace"):
                with suppress(ValueError):
                    value = text if key in _AS_JSON else json.dumps(text)
                    found[key] = getattr(cls.model_validate_json(f'{{"{key}": {value}}}'), key)
        return cls(**found)
