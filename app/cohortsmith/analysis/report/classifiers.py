"""Scores that come from a classifier: telling synthetic from real, and predicting the arm."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict

from cohortsmith.analysis.report import measures
from cohortsmith.analysis.report.likeness import HALVES
from cohortsmith.analysis.report.pictures import Sources
from cohortsmith.analysis.report.schema import Curve, Overlap, Score, Source
from cohortsmith.analysis.report.subjects import Subjects, before_treatment
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.overlap import MOST_RARELY_TREATED, RARE

_FOLDS = 5
_MOST_SUBJECTS = 2000
_EASILY_TOLD = 0.7
# As in the fit's own warning.


def _held_out_chances(learner: Any, table: Numbers, labels: Numbers) -> Numbers:
    folds = StratifiedKFold(_FOLDS, shuffle=True, random_state=0)
    table = np.column_stack([table, np.zeros(len(table))])  # there may be no column at all
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # separable groups never converge
        return np.asarray(
            cross_val_predict(learner, table, labels, cv=folds, method="predict_proba")
        )


def detection_scores(
    layout: CohortLayout, real: Subjects, synthetic: Subjects, random: np.random.Generator
) -> Iterator[Score]:
    size, chosen = min(len(real), len(synthetic), _MOST_SUBJECTS), measures.features(layout, real)
    real = real.take(random.permutation(len(real))[:size])
    against = measures.stacked(chosen, real, synthetic.take(slice(size)))
    trees = HistGradientBoostingClassifier(
        max_iter=60, max_leaf_nodes=12, max_bins=63, min_samples_leaf=10, random_state=0
    )
    for name, title, learner in (
        ("logistic", "logistic regression", LogisticRegression(max_iter=200)),
        ("boosted_trees", "boosted trees", trees),
    ):
        value = _auc(learner, against)
        # Three standard errors of an AUC between like groups.
        flagged = value > max(_EASILY_TOLD, 0.5 + 3 / np.sqrt(6 * size))
        reading = "It can hardly tell synthetic subjects from real ones; 0.5 is a guess."
        if flagged:
            reading = "It tells synthetic subjects from real ones with ease; 0.5 is a guess."
        elif value > 0.6:
            reading = "It tells some synthetic subjects from real ones; 0.5 is a guess."
        elif value < 0.4:
            reading = "Under 0.5, as when rows lie close to those trained on: see disclosure."
        yield Score(
            name=f"detection_{name}",
            topic="detection",
            title=f"Detection AUC, {title}",
            synthetic=value,
            real=_auc(learner, against[:size]),
            real_basis=HALVES,
            real_seen_in_training=True,
            verdict="flagged" if flagged else "good",
            reading=reading,
        )


def _auc(learner: Any, table: Numbers) -> float:
    """Of telling the table's first half from its second."""
    labels = (np.arange(len(table)) >= len(table) // 2).astype(float)
    return float(roc_auc_score(labels, _held_out_chances(learner, table, labels)[:, 1]))


def overlap(layout: CohortLayout, sources: Sources) -> tuple[list[Overlap], list[Score]]:
    """Of each treatment's first decision. The score is that of the worst."""
    pictures, shares = [], {}
    for field in layout.of(layout.treatments):
        if found := _overlap_of(layout, field, sources):
            pictures.append(found[0])
            shares[field.name] = found[1]
    if not shares:
        return [], []
    worst = max(shares, key=lambda name: shares[name]["synthetic"])
    value, real = shares[worst]["synthetic"], shares[worst].get("real")
    flagged = value > MOST_RARELY_TREATED
    score = Score(
        name="overlap",
        topic="causal",
        title="Share with poor overlap",
        synthetic=value,
        real=real,
        real_basis="There are no real rows." if real is None else "The same fit to real subjects.",
        real_seen_in_training=None if real is None else True,
        verdict="flagged" if flagged else "good",
        reading=f"{value:.0%} of subjects are very unlikely to start on some arm of {worst!r}"
        + ("; their effect is extrapolated." if flagged else "."),
    )
    return pictures, [score]


def _propensities(table: Numbers, labels: Numbers) -> Numbers:
    """With the penalty that predicts best: an overfit would pass for poor overlap."""
    fits = (
        _held_out_chances(LogisticRegression(C=looseness, max_iter=200), table, labels)
        for looseness in (0.001, 0.01, 0.1, 1)
    )
    return min(fits, key=lambda chances: log_loss(labels, chances))


def _overlap_of(
    layout: CohortLayout, field: CohortField, sources: Sources
) -> tuple[Overlap, dict[Source, float]] | None:
    known = before_treatment(layout)
    if field.name not in layout.early:
        known |= {name: known.get(name, 0) for name in (*layout.visit_covariates, *layout.early)}
    chosen = [measures.Feature(layout.by_name[name], visit, "") for name, visit in known.items()]
    basis = next(iter(sources.values()))
    # Equal numbers, since a fit to fewer subjects is shrunk more.
    size = min(len(basis), _MOST_SUBJECTS)
    sources = {source: group.take(slice(size)) for source, group in sources.items()}
    groups = {source: measures.arms(field, group, basis) for source, group in sources.items()}
    names = [n for n in groups["synthetic"] if all(len(g[n]) >= _FOLDS for g in groups.values())]
    if len(names) < 2:
        return None
    curves, poor = [], {}
    for source, group in sources.items():
        members = [groups[source][name] for name in names]
        labels = np.repeat(np.arange(len(names)), list(map(len, members)))
        table = measures.stacked(chosen, group.take(np.concatenate(members)))
        chances = _propensities(table, labels.astype(float))
        poor[source] = float((chances < RARE * np.bincount(labels) / len(labels)).any(1).mean())
        for k, name in enumerate(names):
            # Centred on tenths, so that no edge splits an even trial in two.
            counts = np.histogram(chances[labels == k, -1], 11, (-0.05, 1.05))[0]
            curves.append(
                Curve(source=source, arm=name, values=measures.listed(counts / counts.sum()))
            )
    return Overlap(treatment=field.name, chance_of=names[-1], curves=curves), poor
