"""What the version says of interventions, and whether its samples bear that out."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import norm

from cohortsmith.analysis.effects import describe_effects
from cohortsmith.analysis.margins import describe_margins
from cohortsmith.analysis.report import measures
from cohortsmith.analysis.report.pictures import Sources
from cohortsmith.analysis.report.schema import CalibrationPoint, Contrast, DoseResponse, Score
from cohortsmith.analysis.report.subjects import Subjects, sampled_subjects
from cohortsmith.errors import Notice
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import CohortLayout
from cohortsmith.spec.base import Level, level_text
from cohortsmith.spec.queries import EffectsRequest, Intervention, MarginsRequest, SampleRequest
from cohortsmith.spec.results import Effect, Margin

_MOST_CONTRASTS = 6
_DOSES = 7
_CHECKED_SUBJECTS = 4000
_QUANTILES = [0.1, 0.5, 0.9]
_FEWEST_CHECKED = 100
_FALSE_ALARMS = 1e-4

Pair = tuple[Intervention, Intervention]


def _doses(field: CohortField, synthetic: Subjects, shares: list[float]) -> list[float]:
    found = np.nanquantile(synthetic.values[field.name], shares)
    digits = 2 - int(np.floor(np.log10(np.nanstd(synthetic.values[field.name]) or 1)))
    return [float(np.clip(round(q, digits), *(field.span or (q, q)))) for q in found]


def _usual(layout: CohortLayout, synthetic: Subjects) -> Intervention:
    """Reference arms, and median doses."""
    return {
        field.name: field.levels[0] if field.levels else _doses(field, synthetic, [0.5])[0]
        for field in layout.of(layout.treatments)
    }


def contrasts(layout: CohortLayout, synthetic: Subjects) -> list[Pair]:
    """Each arm against its reference, and a dose's quartiles, with the others as usual."""
    usual, pairs = _usual(layout, synthetic), []
    for field in layout.of(layout.treatments):
        values: list[Level] = field.levels or [*_doses(field, synthetic, [0.25, 0.75])]
        if values[0] == values[1]:
            values = [*_doses(field, synthetic, [0.01, 0.99])]
        pairs += [(usual | {field.name: v}, usual | {field.name: values[0]}) for v in values[1:]]
    return pairs[:_MOST_CONTRASTS]


def effects(
    model: FittedModel, pairs: list[Pair], sources: Sources
) -> tuple[list[Contrast], list[Notice]]:
    found, warnings = [], []
    for treated, control in pairs:
        entries, notices = describe_effects(
            model, EffectsRequest(treated=treated, control=control), "body"
        )
        warnings += notices
        for entry in entries:
            plain = {s: _unadjusted(model.layout, entry, group) for s, group in sources.items()}
            known = {source: value for source, value in plain.items() if not np.isnan(value)}
            found.append(Contrast(**dict(entry), unadjusted=known))
    return found, warnings


def _moment(layout: CohortLayout, outcome: str, time: float | str | None) -> float:
    if time is None:
        return layout.schedule[0]
    is_apart = layout.event and layout.event.starts and outcome == layout.event.status
    if not is_apart and layout.visit and (visit := layout.by_name[layout.visit]).levels:
        return visit.encode_value(time)
    return float(time)


def _unadjusted(layout: CohortLayout, effect: Effect, subjects: Subjects) -> float:
    """Only one treatment with arms, assigned once, has a plain comparison."""
    field = layout.by_name[layout.treatments[0]]
    if len(layout.treatments) > 1 or not field.levels or field.name in layout.repeated:
        return np.nan
    moment, means = _moment(layout, effect.outcome, effect.time), []
    for arm in (effect.treated, effect.control):
        level = arm[field.name]
        assert isinstance(level, Level)
        members = np.flatnonzero(subjects.values[field.name][:, 0] == field.encode_value(level))
        if len(members) < measures.FEWEST:
            return np.nan
        group = subjects.take(members)
        if effect.outcome in layout.outcomes:
            by_visit = measures.visit_means(group.values[effect.outcome])
            means.append(by_visit[layout.schedule.index(moment)])
        else:
            means.append(measures.incidence(layout, group, np.array([moment]))[0])
    return float(means[0] - means[1])


def dose_response(model: FittedModel, synthetic: Subjects) -> Iterator[DoseResponse]:
    """At each outcome's last time, over the middle 95% of doses."""
    layout, usual = model.layout, _usual(model.layout, synthetic)
    for field in [x for x in layout.of(layout.treatments) if not x.levels][:_MOST_CONTRASTS]:
        low, high = _doses(field, synthetic, [0.025, 0.975])
        doses = np.unique(np.linspace(low, high, _DOSES)).tolist()
        request = MarginsRequest(do=[usual | {field.name: dose} for dose in doses])
        margins = describe_margins(model, request, "body")[0]
        for name in layout.responses:
            own = [margin for margin in margins if margin.outcome == name]
            last = [margin for margin in own if margin.time == own[-1].time]
            yield DoseResponse(treatment=field.name, outcome=name, doses=doses, margins=last)


def calibration(model: FittedModel, pair: Pair) -> list[CalibrationPoint]:
    points: list[CalibrationPoint] = []
    for seed, do in enumerate(pair, 1):
        request = SampleRequest(n=_CHECKED_SUBJECTS, do=do, censoring=False)
        drawn = sampled_subjects(model, request, seed)
        asked = MarginsRequest(do=[do], quantiles=_QUANTILES if model.layout.outcomes else [])
        for margin in describe_margins(model, asked, "body")[0]:
            points += _check(model.layout, margin, drawn)
    return points


def _check(layout: CohortLayout, margin: Margin, drawn: Subjects) -> Iterator[CalibrationPoint]:
    field, moment = layout.by_name[margin.outcome], _moment(layout, margin.outcome, margin.time)
    values: Numbers = drawn.values[field.name]
    if field.role == "status":
        values = 1.0 * ((values[:, 0] == 0) & (drawn.end <= moment + 1e-9 * abs(moment)))
    else:
        values = values[:, layout.schedule.index(moment)]
        values = values[~np.isnan(values)]
    if (count := len(values)) < _FEWEST_CHECKED:
        return

    def point(p: float | None, reported: float, sampled: float, error: float) -> CalibrationPoint:
        return CalibrationPoint(
            do=setting_text(margin.do),
            outcome=field.name,
            time=margin.time,
            quantile=p,
            reported=reported,
            sampled=sampled,
            standard_error=error,
        )

    variance = values.var()
    if field.role == "status" or field.type == "binary":  # a rare event may never be drawn
        variance = max(variance, margin.mean * (1 - margin.mean), 1 / count)
    if variance > 0:
        error = np.sqrt(variance / count + margin.mc_error**2)
        yield point(None, margin.mean, values.mean(), error)
    for text, level in margin.quantiles.items() if field.levels is None else ():
        p, cut, slack = float(text), float(level), 1e-6 * (abs(float(level)) + values.std())
        # Where values tie with the quantile, any share between these two agrees with it.
        share = np.clip(p, (values < cut - slack).mean(), (values <= cut + slack).mean())
        yield point(p, p, share, np.sqrt(p * (1 - p) / count))


def setting_text(intervention: Intervention) -> str:
    return ", ".join(
        f"{name} = {level_text(value) if isinstance(value, Level) else value}"
        for name, value in intervention.items()
    )


def calibration_score(points: list[CalibrationPoint]) -> Score:
    gaps = [abs(point.sampled - point.reported) / point.standard_error for point in points]
    limit, worst = norm.isf(_FALSE_ALARMS / 2 / len(gaps)), points[int(np.argmax(gaps))]
    flagged = max(gaps) > limit
    return Score(
        name="calibration",
        topic="causal",
        title="Calibration: largest gap, in standard errors",
        synthetic=max(gaps),
        real=None,
        real_basis="Real subjects cannot be put under an intervention.",
        real_seen_in_training=None,
        verdict="flagged" if flagged else "good",
        reading=f"Samples under {worst.do} depart from the reported margin of {worst.outcome}."
        if flagged
        else f"Samples bear out {len(gaps)} reported figures; chance allows up to {limit:.1f}.",
    )
