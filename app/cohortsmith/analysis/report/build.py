"""Makes a version's report."""

from collections.abc import Callable

from cohortsmith.analysis.common import distinct_warnings
from cohortsmith.analysis.report import causal
from cohortsmith.analysis.report.comparison import compare
from cohortsmith.analysis.report.declared import domain_score
from cohortsmith.analysis.report.late_entry import TRUNCATED, sampled_like
from cohortsmith.analysis.report.pictures import Sources
from cohortsmith.analysis.report.regressions import compare_regressions
from cohortsmith.analysis.report.rules import check_rules
from cohortsmith.analysis.report.schema import Omission, Report, TableComparison
from cohortsmith.analysis.report.subjects import Real
from cohortsmith.analysis.report.table_rows import report_tables
from cohortsmith.errors import Notice
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.private.scope import guarantee_of
from cohortsmith.spec.privacy import Privacy

_SYNTHETIC_SUBJECTS = 4000
_NOT_PRIVATE = Notice(
    code="report_not_private",
    detail="This report is not private, although the version is: its figures come from the real "
    "rows without noise. Do not share it. A domain, or a choice among fits, that is based on it "
    "is not covered by the guarantee.",
)


def build_report(
    model: FittedModel,
    ref: str,
    warnings: list[Notice],
    source: Real | Omission,
    progress: Callable[[str, float], None],
) -> Report:
    """`source` is the rows that were fitted, or why there are none."""
    layout, sources = model.layout, Sources()
    if real := source if isinstance(source, Real) else None:
        sources["real"] = real.subjects
    progress("sampling", 0.05)
    synthetic = sampled_like(model, sources.get("real"), _SYNTHETIC_SUBJECTS, 0)
    sources["synthetic"] = synthetic
    progress("comparing", 0.15)
    privacy = guarantee_of(model)
    found = compare(layout, sources.get("real"), synthetic, _public_columns(layout, privacy))
    tables: list[TableComparison] = []
    if isinstance(source, Omission):
        parts = source.parts + ["tables"] * bool(model.tables)
        found.omitted.insert(0, source.model_copy(update={"parts": parts}))
    else:
        progress("regressions", 0.35)
        fits = compare_regressions(model, source.subjects)
        found.regressions, found.omitted = fits.regressions, found.omitted + fits.omitted
        scores = list(fits.scores)
        if source.study:
            score, found.broken_rules = check_rules(model, source.study)
            scores.append(score)
        if source.tables:
            progress("tables", 0.4)
            tables, of_tables = report_tables(model, source.tables, source.subjects)
            scores += of_tables
        last = sum(score.topic == "likeness" for score in found.scores)
        found.scores[last:last] = scores
        warnings = warnings + [TRUNCATED] * (source.subjects.entry is not None)
    # A private g is meant to be like the real rows, so it excuses no difference.
    changed = [name for name, change in model.changes if change and name != "privacy"]
    for score in found.scores if changed else ():
        if score.verdict == "flagged" and score.topic in ("likeness", "detection"):
            score.verdict = "changed"
            score.reading += f" This version has a replaced {' and '.join(changed)}."
    if real and real.outside is not None:
        found.scores.insert(0, domain_score(real.outside))
    if real and privacy.scope != "none":
        warnings = [_NOT_PRIVATE, *warnings]
    progress("effects", 0.5)
    pairs = causal.contrasts(layout, synthetic) if layout.responses else []
    effects, cautions = causal.effects(model, pairs, sources)
    progress("calibration", 0.75)
    if points := causal.calibration(model, pairs[0]) if pairs else []:
        found.scores.append(causal.calibration_score(points))
    return Report(
        **dict(found),
        model=ref,
        dataset=real.dataset if real else None,
        outside_domain=(real.outside if real else None) or {},
        changed=changed,
        warnings=distinct_warnings(cautions + warnings),
        effects=effects,
        dose_response=list(causal.dose_response(model, synthetic)) if pairs else [],
        calibration=points,
        tables=tables,
    )


def _public_columns(layout: CohortLayout, privacy: Privacy) -> set[str]:
    """Those whose levels were declared, and not read from the rows."""
    return set(privacy.domain or ()) - set(() if privacy.scope == "full" else layout.outcomes)
