"""One column of a cohort, and the translation between the user's values and the method's."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import BaseModel

from cohortsmith.errors import RefusalError
from cohortsmith.spec.base import ColumnType, Level
from cohortsmith.tables.attributes import Attributes
from cohortsmith.tables.columns import exact_numbers
from cohortsmith.tables.date_forms import DateForm
from cohortsmith.tables.evaluation import Operand, days_since_1970
from cohortsmith.tables.levels import find_level

Numbers = NDArray[np.float64]
Role = Literal[
    "subject",
    "constant",
    "modifier",
    "covariate",
    "treatment",
    "outcome",
    "visit",
    "status",
    "time",
    "entry",
    "cluster",
    "other",
    "identifier",
]

_SECONDS_A_DAY = 86_400
_FURTHEST_RANGES = 100


class CohortField(BaseModel):
    """One column. `codes` are the numbers that stand for `levels`; a reference level is first.

    Otherwise values stand for themselves, dates as days and timestamps as seconds since 1970.
    `span` is their range in the data. `order` ranks levels that have an order, and `only_values`
    lists those of a numeric modifier that has too few to be modelled between them. Dates held as
    numbers or text have a `date_form`, and a flag's `blank` is the level that is written as one.
    An other column or an identifier `varies` if it has a value for each visit.
    """

    name: str
    role: Role
    type: ColumnType
    dtype: str
    levels: list[Level] | None = None
    codes: list[float] | None = None
    span: tuple[float, float] | None = None
    order: list[Level] | None = None
    only_values: list[float] | None = None
    date_form: DateForm | None = None
    blank: Level | None = None
    varies: bool = False
    attributes: Attributes = Attributes()

    @property
    def operand(self) -> Operand:
        form = self.date_form.form if self.date_form else None
        return Operand(self.dtype, self.order or self.levels, self.order is not None, form)

    def encode(self, series: pl.Series) -> Numbers:
        """NaN where a value is missing."""
        series = exact_numbers(series)
        if self.date_form:
            return self.date_form.encode(series)
        if self.blank is not None:
            series = series.fill_null(self.blank)
        if series.dtype == pl.Date:
            series = series.cast(pl.Int32)
        elif series.dtype.is_temporal():
            series = series.dt.epoch("s")
        elif self.levels is not None:
            levels = pl.Series(self.levels, dtype=series.dtype, strict=False)
            series = series.replace_strict(levels, pl.Series(self.codes), default=None)
        return series.cast(pl.Float64).to_numpy().astype(np.float64)

    def count_levels(self, series: pl.Series) -> NDArray[np.intp]:
        """How many subjects hold each of `levels`."""
        codes = self.encode(series)
        return np.array([(codes == code).sum() for code in self.codes or []])

    def encode_value(self, value: Level) -> float:
        if self.levels is not None and self.codes is not None:
            return self.codes[find_level(value, self.levels, self.name)]
        if self.date_form:
            number = self.date_form.encode_value(value)
        elif self.type == "date":
            number = days_since_1970(str(value)) * (1 if self.dtype == "date32" else _SECONDS_A_DAY)
        else:
            try:
                number = float(value)
            except ValueError:
                raise RefusalError(f"{self.name!r} takes a number, not {value!r}.") from None
        if self.only_values is not None and number not in self.only_values:
            held = self.decode(np.array(self.only_values)).cast(pa.string()).to_pylist()
            raise RefusalError(
                f"{self.name!r} takes only the values {', '.join(held)}. Give one of them."
            )
        self.check_reach(np.array([number]))
        return number

    def check_reach(self, values: Numbers) -> None:
        low, high = self.span or (-1e6, 1e6)
        if not (abs(values - (low + high) / 2) <= _FURTHEST_RANGES * (high - low)).all():
            reach = "has no such date" if self.type == "date" else f"runs from {low:g} to {high:g}"
            raise RefusalError(
                f"{self.name!r} {reach} in the data. Give it a value, "
                f"no further out than {_FURTHEST_RANGES} times its range."
            )

    def is_outside(self, values: Numbers) -> bool:
        return self.span is not None and bool(
            values.min() < self.span[0] or values.max() > self.span[1]
        )

    def holds(self, value: float) -> bool:
        """Whether the column's storage can hold this number."""
        if self.levels is not None or self.date_form or "int" not in self.dtype:
            return True
        limits = np.iinfo(np.dtype(self.dtype))
        return value.is_integer() and limits.min <= value <= limits.max

    @property
    def counted_level(self) -> Level | None:
        """The level of a binary outcome whose probability is its mean."""
        return self.label(1.0) if self.type == "binary" else None

    @property
    def untreated_code(self) -> float:
        """A treatment's reference arm, or the dose in its range that is nearest to 0."""
        return float(np.clip(0, *self.span)) if self.span and not self.levels else 0.0

    def label(self, code: float) -> Level:
        return self.levels[self.codes.index(code)] if self.levels and self.codes else code

    def decode(self, values: Numbers) -> pa.Array:
        absent = np.isnan(values)
        if self.blank is not None and self.levels and self.codes:
            absent |= values == self.codes[self.levels.index(self.blank)]
        mask = absent if absent.any() else None
        if mask is not None:
            values = np.where(absent, 0.0, values)
        if self.codes is not None:
            ranks = np.searchsorted(np.sort(self.codes), values).clip(max=len(self.codes) - 1)
            positions = pa.array(self._label_positions[ranks], mask=mask)
            if self.dtype == "category":
                ordered = self.order is not None
                return pa.DictionaryArray.from_arrays(positions, self._labels, ordered=ordered)
            return self._labels.take(positions)
        if self.date_form:
            written = self.date_form.decode(values).set(pl.Series(absent), None)
            return written.to_arrow().cast(self.arrow_type)
        if self.dtype == "date32":
            return pa.array(values.astype(np.int32), pa.date32(), mask=mask)
        if self.dtype.startswith("timestamp"):
            return pa.array(values.astype(np.int64) * 10**6, self.arrow_type, mask=mask)
        return pa.array(values.astype(self.dtype), mask=mask)

    def constant(self, rows: int) -> pa.Array:
        if not self.levels:
            return pa.nulls(rows, self.arrow_type)
        return self.decode(np.zeros(rows))

    def fresh_ids(self, subjects: NDArray[np.int64]) -> pa.Array:
        numbers = pa.array(subjects)
        if self.dtype not in ("string", "category"):
            return numbers
        return ("syn-" + pl.Series(numbers).cast(pl.String)).to_arrow().cast(pa.string())

    @property
    def arrow_type(self) -> Any:
        if self.dtype.startswith("timestamp"):
            return pa.timestamp("us", "UTC" if self.dtype == "timestamp_utc" else None)
        return pa.type_for_alias("string" if self.dtype == "category" else self.dtype)

    @cached_property
    def _labels(self) -> pa.Array:
        labels = self.order or self.levels or []
        if self.dtype.startswith("float"):
            labels = [float(label) for label in labels]
        if self.dtype.startswith(("date", "timestamp")):
            return pa.array(labels).cast(self.arrow_type)
        return pa.array(labels, self.arrow_type)

    @cached_property
    def _label_positions(self) -> NDArray[np.int32]:
        """Where each code's label is, in rising order of the codes."""
        labels = self.order or self.levels or []
        return np.array(
            [labels.index(self.label(code)) for code in sorted(self.codes or [])], np.int32
        )
