"""Everything that the report says from rows alone, whatever made them."""

from collections.abc import Collection

import numpy as np

from cohortsmith.analysis.report import classifiers, disclosure, pictures
from cohortsmith.analysis.report.likeness import likeness_scores
from cohortsmith.analysis.report.schema import Comparison, Omission
from cohortsmith.analysis.report.subjects import Subjects
from cohortsmith.model.layout import CohortLayout

_FEWEST_TO_SCORE = 20
_MOST_DESCRIBED = 20_000


def compare(
    layout: CohortLayout, real: Subjects | None, synthetic: Subjects, public: Collection[str] = ()
) -> Comparison:
    """Disclosure is judged against every real subject; the rest may use a random part."""
    random, sources = np.random.default_rng(0), pictures.Sources()
    if real is not None:
        sources["real"] = real.take(random.permutation(len(real))[:_MOST_DESCRIBED])
    sources["synthetic"] = synthetic
    overlap, overlap_scores = classifiers.overlap(layout, sources)
    found = Comparison(
        subjects={source: len(group) for source, group in sources.items()},
        distributions=list(pictures.distributions(layout, sources)),
        correlations=pictures.correlations(layout, sources),
        trajectories=list(pictures.trajectories(layout, sources)),
        cumulative_incidence=list(pictures.cumulative_incidence(layout, sources)),
        overlap=overlap,
    )
    if not overlap:
        detail = "Overlap is left out: no treatment starts with two arms of five subjects or more."
        found.omitted.append(Omission(parts=["overlap"], code="too_few_subjects", detail=detail))
    if real is not None:
        found.subjects["real"] = len(real)
        if len(real) >= _FEWEST_TO_SCORE:
            found.scores += likeness_scores(layout, sources["real"], synthetic, random)
            found.scores += classifiers.detection_scores(layout, real, synthetic, random)
        else:
            detail = f"Likeness and detection need {_FEWEST_TO_SCORE} real subjects or more."
            parts = ["likeness", "detection"]
            found.omitted.append(Omission(parts=parts, code="too_few_subjects", detail=detail))
        found.rare_levels, rare = disclosure.rare_levels(layout, real, synthetic, public)
        found.scores.append(disclosure.exact_copies(real, synthetic))
        found.scores += [*disclosure.closeness(layout, real, synthetic, random), rare]
    found.scores += overlap_scores
    return found
