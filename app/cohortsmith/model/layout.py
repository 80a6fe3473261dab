"""The columns of a cohort, and the translation between the user's values and the method's."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import BaseModel

from cohortsmith.errors import RefusalError
from cohortsmith.model.rules.stored import RuleSet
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
            return written.to_arrow().cast(self._arrow_type)
        if self.dtype == "date32":
            return pa.array(values.astype(np.int32), pa.date32(), mask=mask)
        if self.dtype.startswith("timestamp"):
            return pa.array(values.astype(np.int64) * 10**6, self._arrow_type, mask=mask)
        return pa.array(values.astype(self.dtype), mask=mask)

    def constant(self, rows: int) -> pa.Array:
        if not self.levels:
            return pa.nulls(rows, self._arrow_type)
        return self.decode(np.zeros(rows))

    def fresh_ids(self, subjects: NDArray[np.int64]) -> pa.Array:
        numbers = pa.array(subjects)
        if self.dtype not in ("string", "category"):
            return numbers
        return ("syn-" + pl.Series(numbers).cast(pl.String)).to_arrow().cast(pa.string())

    @property
    def _arrow_type(self) -> Any:
        if self.dtype.startswith("timestamp"):
            return pa.timestamp("us", "UTC" if self.dtype == "timestamp_utc" else None)
        return pa.type_for_alias("string" if self.dtype == "category" else self.dtype)

    @cached_property
    def _labels(self) -> pa.Array:
        labels = self.order or self.levels or []
        if self.dtype.startswith("float"):
            labels = [float(label) for label in labels]
        if self.dtype.startswith(("date", "timestamp")):
            return pa.array(labels).cast(self._arrow_type)
        return pa.array(labels, self._arrow_type)

    @cached_property
    def _label_positions(self) -> NDArray[np.int32]:
        """Where each code's label is, in rising order of the codes."""
        labels = self.order or self.levels or []
        return np.array(
            [labels.index(self.label(code)) for code in sorted(self.codes or [])], np.int32
        )


class EventLayout(BaseModel):
    """The status's levels are the `causes`, the event first, and then those of censoring,
    of which the first is that of a subject who is still followed.

    Columns in `running` describe each row's period; the others repeat the subject's final value.
    `seen_at_censoring` says whether a subject censored at a visit's very time has that visit.
    If `blank`, censoring is written as a missing status.
    Follow-up ends at `horizon`, and few are left in it after `thin_after`. With late entry, few
    were at risk at some time up to `thin_before`.
    """

    status: str
    time: str | None
    causes: int
    running: list[str] = []
    blank: bool = False
    seen_at_censoring: bool = False
    horizon: float = 0.0
    thin_after: float = 0.0
    thin_before: float | None = None


class Crossover(BaseModel):
    """The `sequences` of one treatment's codes that were followed. They differ at `visits`."""

    treatment: int
    visits: list[int]
    sequences: list[list[float]]

    def covers(self, treatments: Numbers) -> bool:
        """Whether every subject of [visits, subjects, treatments] follows one of them."""
        given = treatments[self.visits, :, self.treatment].T
        followed = np.array(self.sequences)[:, self.visits]
        return bool((given[:, None] == followed).all(2).any(1).all())


class Measurement(BaseModel):
    """A repeated `column` at a visit before treatment, which the method has as a `field`."""

    column: str
    visit: int
    field: CohortField


class PreTreatment(BaseModel):
    """The first so many `visits`, and their `measurements`, the latest first.

    `blank_rows` is for each visit the share who have a row, of those with no measurement there.
    """

    visits: int = 0
    measurements: list[Measurement] = []
    blank_rows: list[float] = []

    @property
    def latest(self) -> dict[str, Measurement]:
        """By column, the last measurement, where that differs between subjects."""
        last = {each.column: each for each in reversed(self.measurements)}
        return {name: each for name, each in last.items() if each.field.type != "constant"}


class CohortLayout(BaseModel):
    """`fields` are in the upload's order. The name lists are in the method's order.

    `covariates` are drawn before anything else, and `visit_covariates` at the first visit or, if
    `repeated`, at each. `measured` says for each outcome which visits record it. `arms` lists the
    combinations of discrete treatments' codes that occur in the data, and `never_given` each
    (visit, treatment, code) that does not. `untreated` lists each (visit, treatment) that is blank
    for everyone.

    The fields of `pre_treatment` are among the `covariates`, but are no columns of a sample.
    """

    fields: list[CohortField]
    covariates: list[str]
    treatments: list[str]
    outcomes: list[str]
    baseline: list[str]
    visit_covariates: list[str] = []
    early: list[str] = []
    repeated: list[str] = []
    arms: list[list[float]] | None = None
    never_given: list[tuple[int, int, float]] = []
    visit: str | None = None
    schedule: list[float] = [0.0]
    measured: list[list[bool]]
    event: EventLayout | None = None
    pre_treatment: PreTreatment = PreTreatment()
    untreated: list[tuple[int, int]] = []
    crossovers: list[Crossover] = []
    rules: RuleSet = RuleSet()

    def changed(self, **parts: Any) -> "CohortLayout":
        """A new one, since a copy would keep what this one has cached."""
        return CohortLayout(**(dict(self) | parts))

    @cached_property
    def by_name(self) -> dict[str, CohortField]:
        measurements = (each.field for each in self.pre_treatment.measurements)
        return {field.name: field for field in (*self.fields, *measurements)}

    @property
    def at_baseline(self) -> dict[str, CohortField]:
        """By the user's names. A repeated column stands for its last pre-treatment value."""
        latest = {name: each.field for name, each in self.pre_treatment.latest.items()}
        return {name: self.by_name[name] for name in self.baseline} | latest

    @property
    def modifiers(self) -> dict[str, CohortField]:
        """By the user's names."""
        known = {field.name: field for field in self.fields} | self.at_baseline
        return {name: field for name, field in known.items() if field.role == "modifier"}

    @property
    def first_period(self) -> int:
        """The visit with which follow-up for an event's time starts."""
        timed = self.event and self.event.time
        return sum(time <= 0 for time in self.schedule[1:]) if timed else 0

    def of(self, names: Sequence[str]) -> list[CohortField]:
        return [self.by_name[name] for name in names]

    def others(self, *, by_visit: bool) -> list[str]:
        return [field.name for field in self.with_role("other") if field.varies == by_visit]

    def varies(self, name: str) -> bool:
        """Whether a column has a value for each visit."""
        if self.visit is None:
            return False
        event, field = self.event, self.by_name[name]
        if event and field.role in ("status", "time"):
            return event.time is None or name in event.running
        return field.varies or field.role in ("visit", "outcome") or name in self.repeated

    def visits_of(self, times: pl.Series) -> NDArray[np.intp]:
        """The places in the schedule of a sample's visits."""
        times = (
            times.cast(pl.String) if isinstance(times.dtype, pl.Categorical | pl.Enum) else times
        )
        edges = np.add(self.schedule[1:], self.schedule[:-1]) / 2
        return np.searchsorted(edges, self.by_name[times.name].encode(times))

    @property
    def responses(self) -> list[str]:
        """The outcomes, then the event by the name of its status."""
        return [*self.outcomes, *([self.event.status] if self.event else [])]

    @property
    def cluster(self) -> str | None:
        return next((field.name for field in self.with_role("cluster")), None)

    def time_label(self, visit: int) -> float | str | None:
        if self.visit is None:
            return None
        label = self.by_name[self.visit].label(self.schedule[visit])
        return label if isinstance(label, str) else float(label)

    def with_role(self, *roles: Role) -> list[CohortField]:
        return [field for field in self.fields if field.role in roles]
