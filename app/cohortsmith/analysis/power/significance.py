"""Two-sided tests of treatment, for many trials at once.

Responses are [trials, subjects]. `terms` are [trials, subjects, columns]: any covariates, and
last the arm. A p-value is NaN where a trial allows no test.
"""

import numpy as np
from scipy import stats
from scipy.special import expit

from cohortsmith.model.field import Numbers

_NEWTON_STEPS = 30
_CONVERGED = 1e-6
# Keeps a fit finite where a rare level separates the outcomes.
_RIDGE = 1e-4
_NO_INFORMATION = 1e-7


def linear(response: Numbers, terms: Numbers) -> Numbers:
    """Student's t-test, or the analysis of covariance. NaN responses are left out."""
    seen = ~np.isnan(response)
    others = _with_intercept(terms[..., :-1]) * seen[..., None]
    pair = np.stack([terms[..., -1] * seen, np.nan_to_num(response)], -1)
    gram = others.mT @ others
    inverse = np.linalg.pinv(gram, rcond=1e-10, hermitian=True)
    left = pair - others @ (inverse @ (others.mT @ pair))
    (arm, cross), (_, total) = (left.mT @ left).transpose(1, 2, 0)
    freedom = seen.sum(1) - np.einsum("tij,tji->t", inverse, gram).round() - 1
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = cross**2 / (arm * total - cross**2).clip(0) * freedom
    varies = total > 1e-20 * np.square(pair[..., 1]).sum(1)
    testable = (freedom > 0) & (arm > _NO_INFORMATION) & varies
    return np.where(testable, stats.f.sf(squares, 1, freedom.clip(1)), np.nan)


def logistic(response: Numbers, terms: Numbers) -> Numbers:
    """The score test of a logistic model: without covariates, Pearson's chi-squared."""
    seen, ones, terms = ~np.isnan(response), np.nan_to_num(response), _with_intercept(terms)
    weights = np.zeros(terms.shape[::2])
    for _ in range(_NEWTON_STEPS):
        chances = expit(np.einsum("tsc,tc->ts", terms, weights))
        score = np.einsum("tsc,ts->tc", terms, seen * (ones - chances))
        information = terms.mT @ (terms * (seen * chances * (1 - chances))[..., None])
        if _step(weights, score, information):
            break
    varies = (ones.sum(1) > 0) & (ones.sum(1) < seen.sum(1))
    return np.where(varies, _score_test(score, information), np.nan)


def cox(end: Numbers, had_event: Numbers, terms: Numbers) -> Numbers:
    """The score test of a Cox model: without covariates, the log-rank test.

    Ties are Breslow's, with the log-rank test's hypergeometric variance.
    """
    order = np.argsort(-end, 1)  # latest first, so that a running sum is over those at risk
    end, had_event = np.take_along_axis(end, order, 1), np.take_along_axis(had_event, order, 1)
    terms, count = np.take_along_axis(terms, order[..., None], 1), end.shape[1]
    # Each time's events are counted at the last of the subjects who share it.
    closes = np.diff(end, append=-np.inf) != 0
    so_far = np.maximum.accumulate(had_event.cumsum(1) * closes, 1)
    events, at_risk = np.diff(so_far, prepend=0), np.arange(1, count + 1)
    spread = events * (at_risk - events) / (at_risk - 1).clip(1)
    weights = np.zeros(terms.shape[::2])
    for _ in range(_NEWTON_STEPS):
        risks = np.exp(np.einsum("tsc,tc->ts", terms, weights).clip(-30, 30))
        totals = risks.cumsum(1)
        means = (terms * risks[..., None]).cumsum(1) / totals[..., None]
        score = np.einsum("tsc,ts->tc", terms, had_event) - np.einsum("tsc,ts->tc", means, events)
        exposure = risks * (spread / totals)[:, ::-1].cumsum(1)[:, ::-1]
        information = terms.mT @ (terms * exposure[..., None])
        information -= means.mT @ (means * spread[..., None])
        if _step(weights, score, information):
            break
    return _score_test(score, information)


def _with_intercept(terms: Numbers) -> Numbers:
    return np.concatenate([np.ones((*terms.shape[:2], 1)), terms], -1)


def _solve_others(information: Numbers, right: Numbers) -> Numbers:
    others = information[:, :-1, :-1] + _RIDGE * np.eye(right.shape[1])
    return np.asarray(np.linalg.solve(others, right[..., None])[..., 0], np.float64)


def _step(weights: Numbers, score: Numbers, information: Numbers) -> bool:
    """One damped Newton step, in place, with the arm's weight held at 0. True once converged."""
    slope = score[:, :-1] - _RIDGE * weights[:, :-1]
    step = _solve_others(information, slope)
    weights[:, :-1] += step / abs(step).max(1, keepdims=True, initial=1)
    return bool((step * slope).sum(1).max() < _CONVERGED)


def _score_test(score: Numbers, information: Numbers) -> Numbers:
    shared = _solve_others(information, information[:, :-1, -1])
    excess = score[:, -1] - (shared * score[:, :-1]).sum(1)
    variance = information[:, -1, -1] - (shared * information[:, :-1, -1]).sum(1)
    # The ridge alone leaves about this much where the arm does not vary.
    testable = variance > 10 * _RIDGE
    return np.where(testable, stats.chi2.sf(excess**2 / np.where(testable, variance, 1), 1), np.nan)
