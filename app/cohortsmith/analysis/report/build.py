"""Makes a version's report."""

from collections.abc import Callable

from cohortsmith.analysis.common import distinct_warnings
from cohortsmith.analysis.report import causal
from cohortsmith.analysis.report.comparison import compare
from cohortsmith.analysis.report.pictures import Sources
from cohortsmith.analysis.report.schema import Omission, Report
from cohortsmith.analysis.report.subjects import real_subjects, sampled_subjects
from cohortsmith.errors import Notice
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.panel import Panel
from cohortsmith.spec.queries import SampleRequest

_SYNTHETIC_SUBJECTS = 4000


def build_report(
    model: FittedModel,
    ref: str,
    warnings: list[Notice],
    source: tuple[str, Panel] | Omission,
    progress: Callable[[str, float], None],
) -> Report:
    """`source` is the dataset's id and the rows that were fitted, or why there are none."""
    layout, sources, dataset = model.layout, Sources(), None
    if not isinstance(source, Omission):
        dataset, sources["real"] = source[0], real_subjects(model.columns, source[1])
    progress("sampling", 0.05)
    synthetic = sampled_subjects(model, SampleRequest(n=_SYNTHETIC_SUBJECTS), 0)
    sources["synthetic"] = synthetic
    progress("comparing", 0.15)
    found = compare(layout, sources.get("real"), synthetic)
    if isinstance(source, Omission):
        found.omitted.insert(0, source)
    changed = [name for name, change in model.changes if change]
    for score in found.scores if changed else ():
        if score.verdict == "flagged" and score.topic in ("likeness", "detection"):
            score.verdict = "changed"
            score.reading += f" This version has a replaced {' and '.join(changed)}."
    progress("effects", 0.5)
    pairs = causal.contrasts(layout, synthetic)
    effects, cautions = causal.effects(model, pairs, sources)
    progress("calibration", 0.75)
    if points := causal.calibration(model, pairs[0]):
        found.scores.append(causal.calibration_score(points))
    return Report(
        **dict(found),
        model=ref,
        dataset=dataset,
        changed=changed,
        warnings=distinct_warnings(cautions + warnings),
        effects=effects,
        dose_response=list(causal.dose_response(model, synthetic)),
        calibration=points,
    )
