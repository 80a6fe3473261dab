"""The baseline for a score: the difference between the arms as they were observed."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import polars as pl

from cohortsmith.client.scores import Estimator, Result
from cohortsmith.spec.base import Level
from cohortsmith.spec.results import Effect

_NONE = (math.nan, math.nan)
_MOST_ARMS = 8  # as a fit has it, where the study gives no types


def unadjusted(
    study: Mapping[str, Any], effect: Effect, level: float, rows: pl.DataFrame
) -> Estimator | None:
    """None unless the effect is a difference between fixed values, in columns that `rows` has.

    It is Welch's difference in means, or the difference in Kaplan-Meier risks, with a normal
    interval. Doses are contrasted by a straight line.
    """
    event, visit = study.get("event") or {}, study.get("visit")
    is_event = event.get("status") == effect.outcome
    needed = {*effect.treated, effect.outcome, visit}
    needed |= {event.get("time"), visit and study.get("subject")} if is_event else set()
    settings = [*effect.treated.values(), *effect.control.values()]
    if (
        effect.measure != "difference"
        or not effect.treated
        or effect.treated.keys() != effect.control.keys()
        or not all(isinstance(setting, Level) for setting in settings)
        or not needed - {None} <= set(rows.columns)
    ):
        return None
    doses = [name for name in effect.treated if _is_dose(study, rows[name])]
    if doses and (is_event or len(effect.treated) > 1):
        return None
    reach = NormalDist().inv_cdf((1 + level) / 2)

    def estimate(rows: pl.DataFrame) -> Result:
        if doses:
            value, variance = _by_line(_measured(study, effect, rows), effect)
        else:
            summarise = _risk if is_event else _mean
            (first, of_first), (second, of_second) = (
                summarise(study, effect, rows, arm) for arm in (effect.treated, effect.control)
            )
            value, variance = first - second, of_first + of_second
        return value, value - reach * variance**0.5, value + reach * variance**0.5

    return estimate


def _is_dose(study: Mapping[str, Any], values: pl.Series) -> bool:
    if kind := study.get("types", {}).get(values.name):
        return kind in ("continuous", "integer")
    return values.dtype.is_numeric() and values.n_unique() > _MOST_ARMS


def _equals(name: str, value: Any) -> pl.Expr:
    return (pl.col(name).cast(pl.String) if isinstance(value, str) else pl.col(name)).eq(value)


def _in_arm(arm: Mapping[str, Any]) -> pl.Expr:
    return pl.all_horizontal(_equals(name, value) for name, value in arm.items())


def _measured(study: Mapping[str, Any], effect: Effect, rows: pl.DataFrame) -> pl.DataFrame:
    """The rows at the effect's time that have the outcome, as the number whose mean is meant."""
    outcome, visit = pl.col(effect.outcome), study.get("visit")
    if visit:
        # A treatment is blank at a visit at which nobody is given it.
        given = pl.col(*effect.treated).forward_fill().over(study["subject"])
        rows = rows.with_columns(given) if study["subject"] in rows else rows
        rows = rows.filter(_equals(visit, effect.time))
    if effect.outcome_level is not None:
        outcome = _equals(effect.outcome, effect.outcome_level)
    elif not rows[effect.outcome].dtype.is_numeric():
        levels = study["levels"][effect.outcome]
        outcome = outcome.cast(pl.String).replace_strict(levels, range(1, len(levels) + 1))
    return rows.with_columns(outcome.cast(pl.Float64)).drop_nulls([effect.outcome, *effect.treated])


def _mean(
    study: Mapping[str, Any], effect: Effect, rows: pl.DataFrame, arm: Mapping[str, Any]
) -> tuple[float, float]:
    values, y = _measured(study, effect, rows).filter(_in_arm(arm)), pl.col(effect.outcome)
    return _pair(values, y.mean(), y.var() / y.len()) if values.height > 1 else _NONE


def _pair(rows: pl.DataFrame, value: pl.Expr, variance: pl.Expr) -> tuple[float, float]:
    found = rows.select(value=value, variance=variance.clip(0)).row(0)
    return found[0], found[1]


def _by_line(rows: pl.DataFrame, effect: Effect) -> tuple[float, float]:
    """With the sandwich variance."""
    (name,) = effect.treated
    if rows[name].n_unique() < 2:
        return _NONE
    x, y = (pl.col(each) - pl.col(each).mean() for each in (name, effect.outcome))
    step = float(str(effect.treated[name])) - float(str(effect.control[name]))
    slope = x.dot(y) / x.dot(x)
    return _pair(rows, step * slope, (step * x * (y - slope * x) / x.dot(x)).pow(2).sum())


def _risk(
    study: Mapping[str, Any], effect: Effect, rows: pl.DataFrame, arm: Mapping[str, Any]
) -> tuple[float, float]:
    """By the arm at the start, as Aalen and Johansen have it, with the delta method's variance."""
    event, visit = study["event"], study.get("visit") or ""
    clock, by = pl.col(event.get("time") or visit), effect.time
    if isinstance(by, str):
        labels = study["levels"][visit]
        clock, by = (
            clock.cast(pl.String).replace_strict(labels, range(len(labels))),
            labels.index(by),
        )
    had = _equals(effect.outcome, event["value"]).fill_null(False)
    others = [_equals(effect.outcome, each).fill_null(False) for each in event.get("competing", [])]
    ends = rows.select(
        *([pl.col(study["subject"]).alias("id")] if visit else []),
        arm=_in_arm(arm),
        time=clock,
        had=had,
        ended=pl.any_horizontal(had, *others),
    )
    if visit:
        last = pl.col("time", "had", "ended").last()
        ends = ends.group_by("id").agg(pl.col("arm").drop_nulls().first(), last)
    ends = ends.filter("arm")
    if ends.is_empty():
        return _NONE
    counts = ends.group_by("time").agg(pl.len(), pl.col("had", "ended").sum()).sort("time")
    events, ended, at_risk = (
        each.cast(pl.Float64)
        for each in (pl.col("had"), pl.col("ended"), pl.col("len").cum_sum(reverse=True))
    )
    before = (1 - ended / at_risk).cum_prod().shift(fill_value=1)
    steps = before * events / at_risk * (pl.col("time") <= by)
    later = steps.sum() - steps.cum_sum()
    variances = (
        later**2 * ended / (at_risk * (at_risk - ended).clip(1))
        + steps * (before * (at_risk - events) / at_risk - 2 * later) / at_risk
    )
    return _pair(counts, steps.sum(), variances.sum())
