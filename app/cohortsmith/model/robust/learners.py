"""Out-of-fold predictions from a blend of linear, curved and tree learners."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, RidgeCV

from cohortsmith.model.field import Numbers

Positions = NDArray[np.intp]
Predictor = Callable[[Positions], Numbers]

_MOST_TRAINED = 40_000  # bounds the time; the estimate still uses every row
_ROWS_AT_ONCE = 20_000  # bounds memory
_FEWEST_FOR_CURVES = 100  # with fewer rows they only add noise to the blend
_FEWEST_FOR_TREES = 400  # likewise
_MOST_CURVED = 12  # their products grow as the square
_MOST_IN_TREES = 30  # bounds the time
_MOST_ARMS_APART = 5  # each arm multiplies the terms, and the trees
_KNOTS = np.linspace(-2, 2, 6)  # in standard deviations
_PENALTIES = np.logspace(-1, 4, 11)  # from almost none to no slopes at all
# Indicators this large are all but free of a ridge's penalty.
_UNPENALISED = 100.0
_TREES = {"max_iter": 30, "learning_rate": 0.2, "max_leaf_nodes": 8, "max_bins": 32}


@dataclass(frozen=True)
class CrossFit:
    """`folds` numbers each row's fold. `order` is a shuffle, whose first rows are trained on."""

    folds: Positions
    order: Positions

    def chances(self, features: Numbers, classes: Positions) -> Numbers:
        """[rows, classes]: the probability of each of the classes 0, 1, and so on."""
        wanted = np.eye(classes.max() + 1)[classes]
        learn = partial(_classifiers, features, classes, wanted)
        candidates = self._out_of_fold(learn, np.ones(len(classes), bool))
        return _blend(candidates, candidates, wanted)

    def means(self, features: Numbers, arms: Positions, values: Numbers) -> Numbers:
        """[rows, arms]: the expected value under each arm, learnt from values that are not NaN."""
        seen = np.flatnonzero(~np.isnan(values))
        learn = partial(_regressors, features, arms, values)
        candidates = self._out_of_fold(learn, ~np.isnan(values))
        return _blend(candidates, candidates[:, seen, arms[seen]], values[seen])

    def _out_of_fold(
        self, learn: Callable[[Positions], Iterator[Predictor]], usable: NDArray[np.bool_]
    ) -> Numbers:
        """[learners, rows, width], of the learners that every fold has the rows for."""
        by_fold, places = [], []
        for fold in np.unique(self.folds):
            held = np.flatnonzero(self.folds == fold)
            trained = self.order[(usable & (self.folds != fold))[self.order]][:_MOST_TRAINED]
            parts = np.array_split(held, -(-len(held) // _ROWS_AT_ONCE))
            by_fold.append([np.concatenate(list(map(each, parts))) for each in learn(trained)])
            places.append(held)
        joined = np.array([np.concatenate(each) for each in zip(*by_fold, strict=False)])
        return joined[:, np.concatenate(places).argsort()]


def _blend(candidates: Numbers, tried: Numbers, wanted: Numbers) -> Numbers:
    """The weighted mean of the candidates, with the weights under which `tried` errs least."""
    errors = (tried - wanted).reshape(len(tried), -1).T
    errors /= np.sqrt(np.square(errors).sum(0).min()) or 1.0
    # With a row of ones, the non-negative solution is a multiple of the best weights that sum to 1.
    system = np.vstack([np.linalg.qr(errors, "r"), np.ones(len(tried))])
    weights = nnls(system, np.eye(len(system))[-1])[0]
    return np.tensordot(weights / weights.sum(), candidates, 1)


def _by_relevance(features: Numbers, targets: Numbers) -> Positions:
    """Columns, by how strongly they or their squares go with any of the targets."""
    centred = targets - targets.mean(0)
    score = np.zeros(features.shape[1])
    for power in (features, np.square(features)):
        standard = (power - power.mean(0)) / (power.std(0) + 1e-9)
        score += np.square(standard.T @ centred).sum(1)
    return np.argsort(-score, kind="stable")


class _Curves:
    """Smooth bumps along each of a few standardised columns, and the products of their pairs."""

    def __init__(self, features: Numbers, columns: Positions) -> None:
        self.columns = columns[:_MOST_CURVED]
        self._smooth = [k for k in self.columns if len(np.unique(features[:, k])) > 2]

    def __call__(self, features: Numbers) -> Numbers:
        chosen = features[:, self.columns].clip(-4, 4)
        first, second = np.triu_indices(len(self.columns))
        bumps = 2 * np.exp(-np.square(features[:, self._smooth, None] - _KNOTS))
        return np.hstack(
            [features, chosen[:, first] * chosen[:, second], bumps.reshape(len(features), -1)]
        )


def _classifiers(
    features: Numbers, classes: Positions, wanted: Numbers, trained: Positions
) -> Iterator[Predictor]:
    """From the simplest on, for as long as there are rows enough."""

    def fitted(learner: LogisticRegression, basis: Callable[[Numbers], Numbers]) -> Predictor:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            learner.fit(basis(features[trained]), classes[trained])

        def predict(rows: Positions) -> Numbers:
            chances = np.zeros((len(rows), wanted.shape[1]))
            chances[:, learner.classes_] = learner.predict_proba(basis(features[rows]))
            return chances

        return predict

    shares = wanted[trained].mean(0)
    yield lambda rows: np.tile(shares, (len(rows), 1))
    if not features.shape[1] or shares.max() == 1:
        return
    for variance in (0.02, 1.0):
        yield fitted(LogisticRegression(C=variance, tol=1e-3), np.asarray)
    if len(trained) < _FEWEST_FOR_CURVES:
        return
    columns = _by_relevance(features[trained], wanted[trained])
    yield fitted(LogisticRegression(C=0.02, tol=1e-3), _Curves(features[trained], columns))
    if len(trained) >= _FEWEST_FOR_TREES and len(shares) <= _MOST_ARMS_APART:
        trees = HistGradientBoostingClassifier(**_TREES, l2_regularization=1, early_stopping=False)
        yield fitted(trees, lambda own: own[:, columns[:_MOST_IN_TREES]])


def _regressors(
    features: Numbers, arms: Positions, values: Numbers, trained: Positions
) -> Iterator[Predictor]:
    """As `_classifiers`. Each predicts every arm."""
    indicators = np.eye(arms.max() + 1)
    own, given, targets = features[trained], indicators[arms[trained]], values[trained]

    def under_each_arm(predict: Callable[[Numbers, Numbers], Numbers]) -> Predictor:
        return lambda rows: np.column_stack(
            [predict(features[rows], np.tile(arm, (len(rows), 1))) for arm in indicators]
        )

    def ridge(basis: Callable[[Numbers, Numbers], Numbers]) -> Callable[..., Numbers]:
        def design(z: Numbers, x: Numbers) -> Numbers:
            return np.hstack([_UNPENALISED * x, basis(z, x)])

        learner = RidgeCV(_PENALTIES, gcv_mode="svd").fit(design(own, given), targets)
        return lambda z, x: design(z, x) @ learner.coef_ + learner.intercept_

    yield under_each_arm(ridge(lambda z, x: z[:, :0]))
    if not features.shape[1]:
        return
    linear = ridge(lambda z, x: z)
    yield under_each_arm(linear)
    if len(trained) < _FEWEST_FOR_CURVES:
        return
    columns = _by_relevance(own, targets[:, None])
    curves = _Curves(own, columns)

    def curved(z: Numbers, x: Numbers) -> Numbers:
        chosen = z[:, curves.columns].clip(-4, 4)
        apart = (x - given.mean(0)).T[1:] if len(indicators) <= _MOST_ARMS_APART else []
        modifying = np.hstack([chosen, np.square(chosen) / 2])
        return np.hstack([curves(z), *(arm[:, None] * modifying for arm in apart)])

    yield under_each_arm(ridge(curved))
    if len(trained) >= _FEWEST_FOR_TREES:
        # Trees draw a slope badly, so they learn what the linear fit leaves.
        kept = columns[:_MOST_IN_TREES]
        trees = HistGradientBoostingRegressor(**_TREES, early_stopping=False)
        trees.fit(np.hstack([given, own[:, kept]]), targets - linear(own, given))
        yield under_each_arm(lambda z, x: linear(z, x) + trees.predict(np.hstack([x, z[:, kept]])))
