"""The four tables of the linked trial, drawn around its cohort of totals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.sampling.cohort import BlockRows
from cohortsmith.model.sampling.tables import TableRows, TableShape
from cohortsmith.tables.attributes import Attributes
from cohortsmith.tables.writing.contents import OutputColumn, Scale

Array = NDArray[Any]

TOTAL = "SYMPTOMS"
WEEKS = (0, 4, 8, 12)
ARMS = ("Placebo", "Drug")
SITES = {"S01": "DK", "S02": "DK", "S03": "DE", "S04": "DE", "S05": "CA", "S06": "CA"}
# Each item's label, and how readily it takes a point of the total.
_ITEMS = {
    "PAIN": ("Pain", 1.6),
    "FATIGUE": ("Fatigue", 1.3),
    "SLEEP": ("Disturbed sleep", 1.0),
    "STIFF": ("Stiffness", 0.8),
    "MOOD": ("Low mood", 0.5),
}
_HIGHEST_ITEM = 6
HIGHEST_TOTAL = _HIGHEST_ITEM * len(_ITEMS)
# Code, label, minutes after the dose, and the weeks at which it is measured.
_MEASURES = [
    *((code, label, np.nan, WEEKS) for code, (label, _) in _ITEMS.items()),
    (TOTAL, "Symptom score", np.nan, WEEKS),
    ("WEIGHT", "Weight (kg)", np.nan, (0, 12)),
    *(("PULSE", "Pulse (beats/min)", minutes, (0, 4, 12)) for minutes in (0, 30)),
]
# Body system, then events in 100 days on placebo and on the drug.
_TERMS = {
    "Headache": ("Nervous system", 0.40, 0.40),
    "Dizziness": ("Nervous system", 0.15, 0.45),
    "Tremor": ("Nervous system", 0.01, 0.01),
    "Nausea": ("Gastrointestinal", 0.20, 0.70),
    "Diarrhoea": ("Gastrointestinal", 0.20, 0.30),
    "Gastric ulcer": ("Gastrointestinal", 0.005, 0.005),
    "Rash": ("Skin", 0.10, 0.50),
    "Itching": ("Skin", 0.10, 0.30),
    "Hair loss": ("Skin", 0.005, 0.005),
    "Common cold": ("Infections", 0.30, 0.30),
    "Shingles": ("Infections", 0.01, 0.01),
}
_MOST_EVENTS = 24  # five times what the frailest expect
_RESCUE_RATES = (0.008, 0.004)  # a day, by arm
_AGE_BANDS = ("<45", "45-64", "65+")
_REASONS = ("Adverse event", "Lack of efficacy", "Withdrew consent")
_SEVERITIES = ("Mild", "Moderate", "Severe")
_VISIT_NAMES = ("Baseline", *(f"Week {week}" for week in WEEKS[1:]))
_FIRST_CONSENT = 18_631  # 2021-01-04, in days since 1970


class _Column(NamedTuple):
    """Text is drawn as a position in `levels`, and a date as days since 1970."""

    label: str
    type: str = "int64"
    levels: Sequence[str] = ()


def _text(label: str, levels: Sequence[str]) -> _Column:
    return _Column(label, "string", levels)


_COLUMNS = {
    "patient_id": _Column("Patient", "string"),
    "site": _text("Site", list(SITES)),
    "country": _text("Country", list(SITES.values())),
    "age": _Column("Age (years)"),
    "age_group": _text("Age group", _AGE_BANDS),
    "sex": _text("Sex", "MF"),
    "height_cm": _Column("Height (cm)", "float64"),
    "weight_kg": _Column("Weight (kg)", "float64"),
    "bmi": _Column("Body mass index", "float64"),
    "arm": _text("Randomised arm", ARMS),
    "dose_mg": _Column("Daily dose (mg)"),
    "consent_date": _Column("Date of consent", "date32"),
    "first_dose_date": _Column("Date of first dose", "date32"),
    "last_seen_date": _Column("Date last seen", "date32"),
    "days_followed": _Column("Days from first dose to last seen"),
    "completed": _text("Completed week 12", "NY"),
    "stop_reason": _text("Reason for stopping early", _REASONS),
    "week": _Column("Planned week"),
    "visit_name": _text("Visit", _VISIT_NAMES),
    "visit_date": _Column("Date of visit", "date32"),
    "study_day": _Column("Study day"),
    "measure": _text("Measure", [measure[0] for measure in _MEASURES]),
    "measure_name": _text("Name of measure", [measure[1] for measure in _MEASURES]),
    "minutes": _Column("Minutes after dose"),
    "result": _Column("Result", "float64"),
    "baseline": _Column("Result at baseline", "float64"),
    "change": _Column("Change from baseline", "float64"),
    "end_date": _Column("Date of rescue, or date last seen", "date32"),
    "days_to_rescue": _Column("Days to rescue medication"),
    "censored": _Column("Censored"),
    "event_number": _Column("Number of the event"),
    "term": _text("Adverse event", list(_TERMS)),
    "body_system": _text("Body system", [term[0] for term in _TERMS.values()]),
    "severity": _text("Severity", _SEVERITIES),
    "onset_date": _Column("Date of onset", "date32"),
    "onset_day": _Column("Study day of onset"),
    "resolved_date": _Column("Date resolved", "date32"),
}
_TABLES = {
    "subjects": "patient_id site country age age_group sex height_cm weight_kg bmi arm dose_mg "
    "consent_date first_dose_date last_seen_date days_followed completed stop_reason",
    "assessments": "patient_id arm week visit_name visit_date study_day measure measure_name "
    "minutes result baseline change",
    "rescue": "patient_id arm first_dose_date end_date days_to_rescue censored",
    "adverse_events": "patient_id arm event_number term body_system severity onset_date onset_day "
    "resolved_date",
}


class LinkedTables:
    names = tuple(_TABLES)
    subjects_at_once = 2048

    def shape(self, table: str, last_subject: int) -> TableShape:
        columns = [_described(name, last_subject) for name in _TABLES[table].split()]
        if table == "assessments":
            rows = sum(len(weeks) for *_, weeks in _MEASURES)
            return TableShape(columns, rows, holds={TOTAL: "result"})
        if table == "adverse_events":
            return TableShape(columns, _MOST_EVENTS)
        holds = {"arm": "arm"} if table == "subjects" else {}
        return TableShape(columns, 1, has_one_row=True, holds=holds)

    def draw(self, table: str, cohort: BlockRows, noise: Noise) -> TableRows:
        trial = _Trial(cohort, noise)
        subjects, own, sources = {
            "subjects": trial.subjects,
            "assessments": trial.assessments,
            "rescue": trial.rescue,
            "adverse_events": trial.adverse_events,
        }[table]()
        batch = {
            name: _array(name, own[name] if name in own else trial.each[name][subjects])
            for name in _TABLES[table].split()
        }
        return TableRows(pa.record_batch(batch), subjects, sources)


def _described(name: str, last_subject: int) -> OutputColumn:
    label, kind, levels = _COLUMNS[name]
    if name == "patient_id":
        levels = _array(name, np.array([last_subject])).to_pylist()
    scale: Scale = "nominal" if kind == "string" else "scale"
    return OutputColumn(name, Attributes(label=label), list(dict.fromkeys(levels)), scale)


def _array(name: str, values: Array) -> pa.Array:
    """NaN is a blank."""
    _, kind, levels = _COLUMNS[name]
    numbers = pa.array(values.astype(np.float64), from_pandas=True)
    if name == "patient_id":
        digits = pl.Series(values).cast(pl.Int64).cast(pl.String).str.zfill(4)
        return ("P-" + digits).to_arrow().cast(pa.string())
    if levels:
        return pa.array(list(levels)).take(numbers.cast("int32"))
    return numbers.cast("int32").cast(kind) if kind == "date32" else numbers.cast(kind)


# Each row's subject, the table's own columns, and the cohort's rows behind what it holds.
_Drawn = tuple[Array, Mapping[str, Array], Mapping[str, Array]]


@dataclass(frozen=True)
class _Trial:
    """Arrays have a first axis of subjects, and then one of visits or of events."""

    cohort: BlockRows
    noise: Noise

    def _uniform(self, name: str, columns: int) -> Array:
        return self.noise.uniform(name, columns).double().numpy().T

    def _normal(self, name: str, columns: int) -> Array:
        return self.noise.normal(name, columns).double().numpy().T

    @cached_property
    def _rows(self) -> Array:
        """The cohort's row for each visit, or -1."""
        rows = np.full((self.cohort.count, len(WEEKS)), -1)
        visits = np.searchsorted(WEEKS, self.cohort.batch["week"].to_numpy())
        rows[self.cohort.subjects, visits] = np.arange(len(visits))
        return rows

    def _from_cohort(self, name: str) -> Array:
        values = pl.Series(self.cohort.batch[name].take(self._rows[:, 0]))
        if levels := _COLUMNS[name].levels:
            values = values.replace_strict(list(levels), range(len(levels)))
        return values.to_numpy()

    @cached_property
    def _days(self) -> Array:
        """Of each visit: day 1 is that of the first dose, and later ones fall within 3 days."""
        slips = np.floor(7 * self._uniform("windows", len(WEEKS))) - 3
        return np.where(np.array(WEEKS) > 0, 1 + 7 * np.array(WEEKS) + slips, 1)

    @cached_property
    def each(self) -> dict[str, Array]:
        """The subject table."""
        names = ("site", "age", "sex", "height_cm", "weight_kg", "arm")
        own, u = {name: self._from_cohort(name) for name in names}, self._uniform("course", 4).T
        consent = _FIRST_CONSENT + np.floor(540 * u[0])
        first = consent + 3 + np.floor(19 * u[1])
        last_visit = (self._rows >= 0).sum(1) - 1
        completed = last_visit == len(WEEKS) - 1
        days = self._days[np.arange(len(first)), last_visit] + ~completed * np.floor(1 + 21 * u[2])
        reason = (u[3] > 0.2 + 0.35 * own["arm"]).astype(int) + (u[3] > 0.75)
        return own | {
            "patient_id": self.cohort.first + 1 + np.arange(len(first)),
            "country": own["site"],
            "age_group": np.digitize(own["age"], [45, 65]),
            "bmi": (own["weight_kg"] / (own["height_cm"] / 100) ** 2).round(1),
            "dose_mg": 50 * own["arm"],
            "consent_date": consent,
            "first_dose_date": first,
            "last_seen_date": first + days - 1,
            "days_followed": days,
            "completed": completed,
            "stop_reason": np.where(completed, np.nan, reason),
        }

    def subjects(self) -> _Drawn:
        return np.arange(self.cohort.count), {}, {"arm": self._rows[:, 0]}

    def _items(self, totals: Array) -> Array:
        """[subjects, visits, items]. The total's points go to the slots that come up first."""
        readiness = np.repeat([weight for _, weight in _ITEMS.values()], _HIGHEST_ITEM)
        own = np.exp(0.5 * self._normal("profile", len(_ITEMS))).repeat(_HIGHEST_ITEM, 1)
        waits = -np.log(self._uniform("slots", len(WEEKS) * HIGHEST_TOTAL))
        waits = waits.reshape(*totals.shape, -1) / (readiness * own)[:, None]
        filled = waits.argsort(2).argsort(2) < totals[..., None]
        return np.asarray(filled.reshape(*totals.shape, len(_ITEMS), -1).sum(3))

    def assessments(self) -> _Drawn:
        each, weeks = self.each, np.array(WEEKS)
        totals = self.cohort.batch[TOTAL].to_numpy()[self._rows]
        dosed = each["arm"][:, None] * (weeks > 0)
        gain = (weeks > 0) * 1.2 * self._normal("weight", len(WEEKS)) - 0.8 * dosed
        resting = 72 + 7 * self._normal("own pulse", 1) + 4 * self._normal("pulse", len(WEEKS))
        later = resting + 5 * dosed + 3 * self._normal("later pulse", len(WEEKS))
        rest = [
            totals,
            (each["weight_kg"][:, None] + gain).round(1),
            resting.round(),
            later.round(),
        ]
        results = np.concatenate([self._items(totals), np.stack(rest, 2)], 2)
        due = np.array([np.isin(WEEKS, measure[3]) for measure in _MEASURES]).T
        subjects, visits, measures = np.nonzero((self._rows >= 0)[..., None] & due)
        result, baseline = results[subjects, visits, measures], results[subjects, 0, measures]
        days = self._days[subjects, visits]
        columns = {
            "week": weeks[visits],
            "visit_name": visits,
            "visit_date": each["first_dose_date"][subjects] + days - 1,
            "study_day": days,
            "measure": measures,
            "measure_name": measures,
            "minutes": np.array([measure[2] for measure in _MEASURES])[measures],
            "result": result,
            "baseline": baseline,
            "change": np.where(visits > 0, (result - baseline).round(1), np.nan),
        }
        is_total = measures == len(_ITEMS)
        return subjects, columns, {TOTAL: np.where(is_total, self._rows[subjects, visits], -1)}

    def rescue(self) -> _Drawn:
        each = self.each
        rates = np.array(_RESCUE_RATES)[each["arm"]]
        wait = np.ceil(-np.log(self._uniform("rescue", 1)[:, 0]) / rates)
        days = np.minimum(wait, each["days_followed"])
        columns = {
            "end_date": each["first_dose_date"] + days - 1,
            "days_to_rescue": days,
            "censored": wait > days,
        }
        return np.arange(len(days)), columns, {}

    def adverse_events(self) -> _Drawn:
        """A Poisson process for as long as each is followed, at their own multiple of the rates."""
        each = self.each
        rates = np.array([term[1:] for term in _TERMS.values()]).T[each["arm"]].cumsum(1) / 100
        rate = rates[:, -1:] * (0.25 + 1.5 * self._uniform("frailty", 1))
        onsets = np.ceil((-np.log(self._uniform("onsets", _MOST_EVENTS)) / rate).cumsum(1))
        subjects, numbers = np.nonzero(onsets <= each["days_followed"][:, None])
        term, severity, lasting = (
            self._uniform(name, _MOST_EVENTS)[subjects, numbers]
            for name in ("term", "severity", "lasting")
        )
        terms = (rates[subjects] < term[:, None] * rates[subjects, -1:]).sum(1)
        onset = each["first_dose_date"][subjects] + onsets[subjects, numbers] - 1
        resolved = onset + np.floor(-8 * np.log(lasting))
        columns = {
            "event_number": numbers + 1,
            "term": terms,
            "body_system": terms,
            "severity": np.digitize(severity, [0.6, 0.92]),
            "onset_date": onset,
            "onset_day": onsets[subjects, numbers],
            "resolved_date": np.where(
                resolved <= each["last_seen_date"][subjects], resolved, np.nan
            ),
        }
        return subjects, columns, {}
