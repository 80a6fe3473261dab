"""The report as one page, with no script and nothing to fetch."""

from collections.abc import Iterator
from html import escape

from cohortsmith.analysis.report import charts
from cohortsmith.analysis.report.charts import COLOURS, Line, number
from cohortsmith.analysis.report.markup import (
    cell,
    distributions,
    figure,
    plots,
    section,
    table,
)
from cohortsmith.analysis.report.schema import Contrast, Curve, Curves, Report, Score
from cohortsmith.analysis.report.style import STYLE
from cohortsmith.analysis.report.table_page import table_sections
from cohortsmith.spec.base import Level
from cohortsmith.spec.queries import Intervention

POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_LINES = "Solid lines are synthetic subjects; dashed lines are real ones."
_REGRESSIONS = {
    "linear": ("Linear", "difference"),
    "logistic": ("Logistic", "log odds ratio"),
    "cox": ("Cox", "log hazard ratio"),
}
_SEEN = (
    "The model was fitted to every real subject, so none is held out. Likeness and detection "
    "therefore flatter it a little, and cannot reveal copying: the disclosure scores do that. "
    "They are checks, and no guarantee of privacy."
)


def render(report: Report) -> str:
    title = escape(f"Quality report: {report.model}")
    counts = " and ".join(f"{count:,} {source}" for source, count in report.subjects.items())
    changed = f" Replaced since the fit: {', '.join(report.changed)}." * bool(report.changed)
    has_real = "real" in report.subjects
    styles = _LINES if has_real else "Synthetic subjects only."
    sections = [
        f'<h1>{title}</h1><p class="quiet">From {counts} subjects.{escape(changed)}</p>',
        *_notes(report),
        section("Scores", _SEEN if has_real else "", _scores(report.scores)),
        section("Broken rules", "Shares of rows.", _broken_rules(report)),
        section(
            "Effects",
            "Differences in mean or risk at the last time, true of the samples. Intervals are "
            "about the real population. Unadjusted differences include any confounding.",
            _effects(report.effects),
        ),
        plots(
            "Regressions",
            "Main effects of treatments and baseline covariates. Grey is the fit to the real rows, "
            "with its 95% interval; blue is the same fit to a large synthetic cohort. The figures "
            "are for one unit of a column, or for a level against the reference.",
            _forests(report),
            "grid forests",
        ),
        plots("Dose-response", "Mean outcome, with its 95% interval dashed.", _doses(report)),
        plots(
            "Risk of the event",
            f"1 - Kaplan-Meier, or Aalen-Johansen where events compete. {styles}",
            (_over_time(each, steps=True) for each in report.cumulative_incidence),
        ),
        plots(
            "Trajectories",
            f"Means among those seen, by first treatment. {styles}",
            map(_over_time, report.trajectories),
        ),
        plots(
            "Distributions",
            "Shares of recorded values: synthetic in blue" + ", real in grey" * has_real + ".",
            distributions(report.distributions),
        ),
        plots("Correlations", "Spearman's: blue is positive, orange negative.", _matrices(report)),
        plots("Overlap and calibration", styles, _checks(report)),
        *table_sections(report.tables),
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{STYLE}</style></head>"
        f"<body><main>{''.join(sections)}</main></body></html>"
    )


def _notes(report: Report) -> Iterator[str]:
    first = [warning for warning in report.warnings if warning.code == "report_not_private"]
    for warning in first:
        yield f'<p class="note flagged"><b>{escape(warning.detail)}</b></p>'
    if flagged := [score.title for score in report.scores if score.verdict == "flagged"]:
        yield f'<p class="note flagged"><b>Flagged:</b> {escape("; ".join(flagged))}.</p>'
    else:
        tone = "" if report.omitted or report.changed else "good"
        yield f'<p class="note {tone}"><b>None of {len(report.scores)} scores is flagged.</b></p>'
    for omission in report.omitted:
        parts = escape(", ".join(omission.parts))
        yield f'<p class="note"><b>Missing: {parts}.</b> {escape(omission.detail)}</p>'
    for warning in (each for each in report.warnings if each not in first):
        yield f'<p class="note">{escape(warning.detail)}</p>'


def _broken_rules(report: Report) -> str:
    rows = ([escape(r.text), cell(r.synthetic), cell(r.real)] for r in report.broken_rules)
    return table(["Rule", "Synthetic", "Real"], rows)


def _scores(scores: list[Score]) -> str:
    return table(
        ["Score", "Synthetic", "Real", "Verdict", "Reading"],
        (
            [
                f"{escape(score.title)}<small>{score.topic}</small>",
                f"<b>{cell(score.synthetic)}</b>",
                cell(score.real),
                f'<span class="badge {score.verdict}">{score.verdict}</span>',
                f"{escape(score.reading)}<small>Real: {escape(score.real_basis)}"
                f"{' Seen in training.' * bool(score.real_seen_in_training)}</small>",
            ]
            for score in scores
        ),
    )


def _shown(value: object) -> str:
    return number(value) if isinstance(value, float) else str(value)


def _setting(intervention: Intervention) -> str:
    return escape(", ".join(f"{name} = {_shown(value)}" for name, value in intervention.items()))


def _named(column: str, level: Level | None, time: float | str | None = None) -> str:
    when = "" if time is None else f" at {_shown(time)}"
    return column + ("" if level is None else f" = {_shown(level)}") + when


def _effects(effects: list[Contrast]) -> str:
    last = {(each.outcome, _setting(each.treated)): each for each in effects}
    plain = [s for s in ("synthetic", "real") if any(s in each.unadjusted for each in effects)]
    return table(
        ["Outcome", "Contrast", "Effect", "95% interval", *(f"Unadjusted, {s}" for s in plain)],
        (
            [
                escape(_named(each.outcome, each.outcome_level, each.time)),
                f"{_setting(each.treated)} against {_setting(each.control)}",
                f"<b>{cell(each.estimate)}</b>",
                cell(*(each.interval or [None])),
                *(cell(dict[str, float](each.unadjusted.items()).get(s)) for s in plain),
            ]
            for each in last.values()
        ),
    )


def _by_arm(treatment: str, curves: list[Curve]) -> tuple[str, list[Line]]:
    colours = dict(zip(dict.fromkeys(curve.arm for curve in curves), COLOURS * 2, strict=False))
    key = "".join(
        f'<span class="key" style="color:{colour}">{escape(arm)}</span>'
        for arm, colour in colours.items()
    )
    lines = [Line(curve.values, colours[curve.arm], curve.source == "real") for curve in curves]
    return f"{escape(treatment)}: {key}", lines


def _over_time(found: Curves, *, steps: bool = False) -> str:
    title, (key, lines) = _named(found.column, found.level), _by_arm(found.treatment, found.curves)
    return figure(title, key, charts.lines(title, "time", found.times, lines, steps=steps))


def _forests(report: Report) -> Iterator[str]:
    for found in report.regressions:
        title, (kind, scale) = _named(found.outcome, None, found.time), _REGRESSIONS[found.kind]
        counts = " and ".join(f"{count:,} {source}" for source, count in found.subjects.items())
        axis = f"{scale} for one standard deviation of the term"
        chart = charts.forest(f"Regression of {title}", axis, found.coefficients)
        yield figure(title, f"{kind} regression of {counts} subjects", chart)


def _doses(report: Report) -> Iterator[str]:
    for curve in report.dose_response:
        margins = curve.margins
        title = _named(curve.outcome, margins[0].outcome_level, margins[0].time)
        lines = [Line([margin.mean for margin in margins])] + [
            Line([m.interval[side] if m.interval else None for m in margins], "#8fb4d4", True)
            for side in (0, 1)
        ]
        others = {name: v for name, v in margins[0].do.items() if name != curve.treatment}
        chart = charts.lines(title, curve.treatment, curve.doses, lines)
        yield figure(title, _setting(others), chart)


def _matrices(report: Report) -> Iterator[str]:
    if (found := report.correlations) is None:
        return
    matrices = {source.capitalize(): matrix for source, matrix in found.matrices.items()}
    if "Real" in matrices:
        matrices["Synthetic minus real"] = [
            [None if a is None or b is None else a - b for a, b in zip(*rows, strict=True)]
            for rows in zip(matrices["Synthetic"], matrices["Real"], strict=True)
        ]
    for title, matrix in matrices.items():
        yield figure(title, "", charts.heat_map(title, found.columns, matrix))


def _checks(report: Report) -> Iterator[str]:
    for found in report.overlap:
        (key, lines), title = _by_arm(found.treatment, found.curves), "Share of each arm"
        axis, tenths = f"estimated chance of {found.chance_of}", [k / 10 for k in range(11)]
        yield figure(f"Overlap of {found.treatment}", key, charts.lines(title, axis, tenths, lines))
    if report.calibration:
        gaps = [(p.do, (p.sampled - p.reported) / p.standard_error) for p in report.calibration]
        remark = "Sampled minus reported, in standard errors"
        yield figure("Calibration of means and quantiles", remark, charts.gaps(remark, gaps))
