"""Cross-fitted augmented inverse probability weighting (AIPW)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import torch

from cohortsmith.frengression.data.training_data import TrainingData
from cohortsmith.frengression.data.variable import SOFT_LIMIT
from cohortsmith.model.field import Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.robust.means import ArmMeans

if TYPE_CHECKING:
    from cohortsmith.model.robust.learners import CrossFit, Positions

_FEW_SUBJECTS = 2000  # above it, training on two thirds loses little


def robust_means(layout: CohortLayout, data: TrainingData, seed: int) -> dict[str, ArmMeans]:
    """By outcome. Empty unless one treatment with arms is given once, after the covariates."""
    treatment, *others = layout.of(layout.treatments)
    if others or not treatment.codes or layout.visit or layout.early or not layout.outcomes:
        return {}
    arms = (data.treatments[0].numpy() == treatment.codes).argmax(1)
    covariates = torch.cat([data.baseline, data.covariates[0]], 1).numpy()
    kinds = (*data.baseline_kinds, *data.covariate_kinds)
    features = _features(covariates, [kind == "nominal" for kind in kinds])
    outcomes = data.outcomes[0].numpy().T
    clusters = None if data.clusters is None else data.clusters.numpy()
    fit = _folds(arms, np.isnan(outcomes).any(0), clusters, seed)
    assigned = fit.chances(features, arms)[np.arange(len(arms)), arms]
    return {
        name: _arm_means(fit, features, arms, assigned, values, clusters)
        for name, values in zip(layout.outcomes, outcomes, strict=True)
        if np.nanstd(values) > 0
    }


def _features(covariates: Numbers, nominal: list[bool]) -> Numbers:
    """Indicators of levels and of missing values, and standardised numbers."""
    columns = []
    for values, is_nominal in zip(covariates.T, nominal, strict=True):
        absent = np.isnan(values)
        present = values[~absent]
        if absent.any():
            columns.append(_centred(absent))
        if is_nominal:
            levels = np.unique(present)
            columns += [_centred(values == level) for level in levels[len(levels) <= 2 :]]
        elif len(present) and (spread := present.std()) > 0:
            standard = np.nan_to_num((values - present.mean()) / spread)
            columns.append(standard.clip(-SOFT_LIMIT, SOFT_LIMIT))
    return np.array(columns).reshape(-1, len(covariates)).T


def _centred(flags: np.ndarray) -> Numbers:
    return np.asarray(2 * (flags - flags.mean()))


def _folds(
    arms: Positions, incomplete: np.ndarray, clusters: Positions | None, seed: int
) -> CrossFit:
    """Each arm's complete subjects are spread evenly. A small study can spare fewer at a time."""
    # The API imports this module but never fits, and is spared scikit-learn's time and memory.
    from cohortsmith.model.robust.learners import CrossFit

    order = np.random.default_rng(seed).permutation(len(arms))
    ordered = order[np.lexsort((incomplete[order], arms[order]))]
    places = ordered.argsort()
    if clusters is not None:
        # A cluster stays in one fold, or it would be learnt from its other subjects.
        firsts = np.unique(clusters[ordered], return_index=True)[1]
        places = firsts.argsort().argsort()[clusters]
    return CrossFit(places % (5 if places.max() + 1 < _FEW_SUBJECTS else 3), order)


def _arm_means(
    fit: CrossFit,
    features: Numbers,
    arms: Positions,
    assigned: Numbers,
    values: Numbers,
    clusters: Positions | None,
) -> ArmMeans:
    """`assigned` is each subject's chance of the arm that they are in."""
    count, seen = len(arms), ~np.isnan(values)
    member = np.eye(arms.max() + 1)[arms]
    chance = assigned
    if not seen.all():
        chance = chance * fit.chances(np.hstack([features, member]), seen.astype(np.intp))[:, 1]
    counted = member * seen[:, None]
    # A floor that falls with the study's size trades a vanishing bias for a bounded variance.
    floor = counted.mean(0) * min(0.5, 10 / (math.sqrt(count) * math.log(count)))
    weights = counted / np.maximum(chance[:, None], floor).clip(min=1e-12)
    weights /= weights.mean(0).clip(min=1e-12)

    centre, spread = np.nanmean(values), np.nanstd(values)
    standard = (values - centre) / spread
    expected = fit.means(features, arms, standard)
    residuals = np.nan_to_num(standard)[:, None] - expected
    correction = (weights * residuals).mean(0)
    influence = expected + weights * (residuals - correction)
    covariance, units = np.atleast_2d(np.cov(influence.T)) / count, None
    if clusters is not None:
        units = [len(np.unique(clusters[own > 0])) for own in counted.T]
        sums = np.array([np.bincount(clusters, own - own.mean()) for own in influence.T]) / count
        sums *= np.sqrt([[each / max(1, each - 1)] for each in units])
        covariance = sums @ sums.T
    return ArmMeans(
        means=(centre + spread * (expected.mean(0) + correction)).tolist(),
        covariance=(spread**2 * covariance).tolist(),
        clusters=units,
        seen=counted.sum(0).astype(int).tolist(),
    )
