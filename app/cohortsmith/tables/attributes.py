"""What a file says about a column besides its values, and its form as Arrow field metadata."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from typing import Any

from pydantic import BaseModel, FiniteFloat, StrictInt

from cohortsmith.spec.base import Level, level_text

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

    def with_codes_for(self, levels: Sequence[Level]) -> "Attributes":
        """A level that the model added, such as a status for the censored, gets a new code."""
        codes, labels = dict(self.codes), dict(self.value_labels)
        as_text = any(isinstance(code, str) for code in codes.values())
        for level in map(level_text, levels if codes else ()):
            if level not in codes:
                taken = {*labels, *map(level_text, codes.values())}
                number = next(k for k in count() if str(k) not in taken)
                codes[level], labels[str(number)] = str(number) if as_text else number, level
        return self.model_copy(update={"codes": codes, "value_labels": labels})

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
