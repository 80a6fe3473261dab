"""Scores estimators against a known truth: each measure, and its Monte Carlo error."""

import math
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean, stdev
from typing import TYPE_CHECKING, Any

from cohortsmith.client.errors import ClientError
from cohortsmith.client.records import Record
from cohortsmith.errors import listing
from cohortsmith.spec.base import Level, level_text
from cohortsmith.spec.results import Effect

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

Estimator = Callable[["pl.DataFrame"], Any]
# An estimate and the ends of its interval, each NaN if there is none.
Result = tuple[float, float, float]

UNADJUSTED = "unadjusted"
_MEASURES = ("bias", "rmse", "coverage", "width")


class Score(Record):
    """One estimator on one source's datasets. Each measure has its Monte Carlo standard error.

    `failures` gave no finite estimate, and are left out. `coverage` and `width` are None for an
    estimator without intervals; where only some are missing, those count as not covering.
    """

    ref: str
    estimator: str
    truth: float
    replicates: int
    failures: int
    bias: float
    bias_mc_error: float
    rmse: float
    rmse_mc_error: float
    coverage: float | None
    coverage_mc_error: float | None
    width: float | None
    width_mc_error: float | None
    estimates: list[float]


class Scores(Record):
    """By source, then by estimator. Replicate k has the seed `seed` + k in every source."""

    n: int
    seed: int
    level: float
    scores: list[Score]

    def to_frame(self) -> "pl.DataFrame":
        import polars as pl

        return pl.DataFrame([score.model_dump(exclude={"estimates"}) for score in self.scores])

    def __str__(self) -> str:
        rows = [["ref", "estimator", "truth", *_MEASURES, "failures"]]
        for score in self.scores:
            figures = [_with_error(*_measure(score, name)) for name in _MEASURES]
            rows.append(
                [score.ref, score.estimator, f"{score.truth:.4g}", *figures, str(score.failures)]
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def plot(self) -> "Figure":
        """A panel for each measure, with bars of two Monte Carlo errors. It needs matplotlib."""
        try:
            from matplotlib.figure import Figure
        except ImportError:
            message = "A plot needs matplotlib. Install it, or use `to_frame`."
            raise ClientError("needs_matplotlib", message) from None

        refs = list(dict.fromkeys(score.ref for score in self.scores))
        names = list(dict.fromkeys(score.estimator for score in self.scores))
        figure = Figure(figsize=(10, 1.6 + 0.2 * len(self.scores)), layout="constrained")
        panels = figure.subplots(1, len(_MEASURES), sharey=True)
        for axes, measure, ideal in zip(panels, _MEASURES, (0, 0, self.level, 0), strict=True):
            axes.axvline(ideal, color="grey", linewidth=0.8)
            axes.set_title("RMSE" if measure == "rmse" else measure)
            for k, name in enumerate(names):
                own = [score for score in self.scores if score.estimator == name]
                values, errors = zip(*(_measure(score, measure) for score in own), strict=True)
                nudge = 0.5 * (k - (len(names) - 1) / 2) / len(names)
                places = [refs.index(score.ref) + nudge for score in own]
                axes.errorbar(values, places, xerr=[2 * e for e in errors], fmt="o", label=name)
        panels[0].set_yticks(range(len(refs)), refs)
        panels[0].set_ylim(len(refs) - 0.5, -0.5)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        return figure


def _measure(score: Score, name: str) -> tuple[float, float]:
    value, error = getattr(score, name), getattr(score, f"{name}_mc_error")
    return (math.nan, math.nan) if value is None else (value, error)


def _with_error(value: float, error: float) -> str:
    return "" if math.isnan(value) else f"{value:.3g} ({error:.2g})"


def named_estimators(given: Estimator | Mapping[str, Estimator]) -> dict[str, Estimator]:
    if not isinstance(given, Mapping):
        name = getattr(given, "__name__", "")
        given = {name if name.isidentifier() and name != UNADJUSTED else "estimator": given}
    if not given or not all(map(callable, given.values())):
        message = "An estimator is a function of a DataFrame. Give one, or a dict of them by name."
        raise ClientError("invalid_estimator", message)
    if UNADJUSTED in given:
        message = f"{UNADJUSTED!r} is the baseline's name. Give your estimator another."
        raise ClientError("invalid_estimator", message)
    return dict(given)


def read_result(answer: Any, name: str) -> Result:
    """From a number, None, (estimate, low, high), (estimate, (low, high)) or a dict."""
    parts = answer
    if isinstance(answer, Mapping) and "estimate" in answer:
        parts = answer["estimate"], answer.get("interval")
    try:
        parts = list(parts) if getattr(parts, "ndim", isinstance(parts, tuple | list)) else [parts]
        if len(parts) < 3:
            estimate, ends = parts if len(parts) == 2 else (*parts, None)
            parts = [estimate, *((None, None) if ends is None else ends)]
        estimate, low, high = (math.nan if part is None else float(part) for part in parts)
    except (TypeError, ValueError):
        message = (
            f"The estimator {name!r} returned {answer!r:.200}. Return a number, or the estimate "
            "and its interval as (estimate, low, high)."
        )
        raise ClientError("invalid_estimator", message) from None
    if low > high:
        message = (
            f"The estimator {name!r} gave the interval {low:g} to {high:g}. Put the low end first."
        )
        raise ClientError("invalid_estimator", message)
    return estimate, low, high


def score_of(ref: str, name: str, truth: float, results: Sequence[Result]) -> Score:
    kept = [result for result in results if math.isfinite(result[0])]
    errors = [estimate - truth for estimate, _, _ in kept]
    bias, bias_error = _mean(errors)
    squared, squared_error = _mean([error**2 for error in errors])
    widths = [high - low for _, low, high in kept if math.isfinite(high - low)]
    coverage = coverage_error = width = width_error = None
    if widths:
        coverage = fmean(low <= truth <= high for _, low, high in kept)
        coverage_error = math.sqrt(coverage * (1 - coverage) / len(kept))
        width, width_error = _mean(widths)
    return Score(
        ref=ref,
        estimator=name,
        truth=truth,
        replicates=len(results),
        failures=len(results) - len(kept),
        bias=bias,
        bias_mc_error=bias_error,
        rmse=math.sqrt(squared),
        rmse_mc_error=squared and squared_error / (2 * math.sqrt(squared)),  # the delta method
        coverage=coverage,
        coverage_mc_error=coverage_error,
        width=width,
        width_mc_error=width_error,
        estimates=[estimate for estimate, _, _ in results],
    )


def _mean(values: Sequence[float]) -> tuple[float, float]:
    """With its standard error."""
    mean = fmean(values) if values else math.nan
    return mean, stdev(values) / math.sqrt(len(values)) if len(values) > 1 else math.nan


def chosen_effect(
    ref: str, effects: Sequence[Effect], outcome: str | None, time: Level | None
) -> Effect:
    """The one that is meant. Without a `time`, it is the last."""
    found = [effect for effect in effects if outcome in (None, effect.outcome)]
    if time is not None:
        found = [e for e in found if e.time is not None and _same(e.time, time)]
    elif len({effect.outcome for effect in found}) == 1:
        found = [effect for effect in found if effect.time == found[-1].time]
    if len(found) != 1:
        choices = listing((e.outcome, e.time, e.treated) for e in found or effects)
        message = (
            f"{ref} has {len(found) or 'no'} such effects, and one is needed. Choose by `outcome`, "
            f"`time` and `treated` from {choices}."
        )
        raise ClientError("ambiguous_effect", message)
    return found[0]


def published(truth: Sequence[Effect], asked: Mapping[str, Any]) -> list[Effect]:
    """Those of a benchmark's effects that a request for effects would give."""
    if others := [name for name in ("among", "given", "at") if asked.get(name)]:
        message = f"A benchmark's truth is for its whole population. Leave `{others[0]}` out."
        raise ClientError("invalid_request", message)

    def is_asked(effect: Effect, side: str) -> bool:
        own, wanted = getattr(effect, side), asked.get(side)
        return not wanted or (
            own.keys() == wanted.keys() and all(_same(own[key], wanted[key]) for key in own)
        )

    found = [
        effect
        for effect in truth
        if effect.measure == (asked.get("measure") or "difference")
        and is_asked(effect, "treated")
        and is_asked(effect, "control")
    ]
    if not found:
        choices = listing(
            dict.fromkeys(f"{e.measure} of {e.treated} and {e.control}" for e in truth)
        )
        raise ClientError("ambiguous_effect", f"This benchmark's truth has only the {choices}.")
    return found


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, list | dict) or isinstance(second, list | dict):
        return bool(first == second)
    return bool(first == second or level_text(first) == level_text(second))
