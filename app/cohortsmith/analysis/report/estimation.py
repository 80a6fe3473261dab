"""Linear, logistic and Cox regressions without a penalty, with their standard errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from cohortsmith.model.field import Numbers

_STEPS = 25  # damped, so a rare level may take many
_CONVERGED = 1e-6  # in the linear predictor
_RIDGE = 1e-6  # only keeps the equations solvable where a level separates the outcomes

# From the linear predictor to each subject's score [subjects, terms], and the information.
Likelihood = Callable[[Numbers], tuple[Numbers, Numbers]]


@dataclass(frozen=True)
class Estimates:
    coefficients: Numbers
    errors: Numbers


def linear(terms: Numbers, response: Numbers, clusters: NDArray[np.intp] | None) -> Estimates:
    """`terms` are centred, here and below, and have no intercept."""
    gram, response = terms.T @ terms, response - response.mean()
    slopes = np.linalg.solve(gram, terms.T @ response)
    residuals = response - terms @ slopes
    variance = max(residuals @ residuals / (len(terms) - len(gram) - 1), 1e-300)
    scores = terms * residuals[:, None] / variance
    return Estimates(slopes, _errors(scores, np.linalg.inv(gram) * variance, clusters))


def logistic(terms: Numbers, response: Numbers, clusters: NDArray[np.intp] | None) -> Estimates:
    terms = np.column_stack([np.ones(len(terms)), terms])

    def likelihood(predictor: Numbers) -> tuple[Numbers, Numbers]:
        chances = expit(predictor)
        weighted = terms * (chances * (1 - chances))[:, None]
        return terms * (response - chances)[:, None], terms.T @ weighted

    found = _maximise(terms, likelihood, clusters)
    return Estimates(found.coefficients[1:], found.errors[1:])


def cox(
    terms: Numbers,
    entry: Numbers,
    end: Numbers,
    had_event: NDArray[np.bool_],
    clusters: NDArray[np.intp] | None,
) -> Estimates:
    """With Efron's rule for ties. A subject is at risk after `entry`, until `end`."""
    times, ties = np.unique(end[had_event], return_counts=True)
    first, stop = (np.searchsorted(times, each, "right") for each in (entry, end))
    own = stop[had_event] - 1
    # One entry for each event: its time, and the share of those tied with it who are gone.
    when = np.repeat(np.arange(len(times)), ties)
    gone = ((np.arange(len(when)) - (ties.cumsum() - ties)[when]) / ties[when])[:, None]

    def summed(places: NDArray[np.intp], values: Numbers) -> Numbers:
        return np.stack([np.bincount(places, each, len(times) + 1) for each in values.T], 1)

    def likelihood(predictor: Numbers) -> tuple[Numbers, Numbers]:
        risks = np.exp(predictor.clip(-30, 30))[:, None]
        moments = np.hstack([risks, risks * terms])
        at_risk = (summed(stop, moments) - summed(first, moments))[::-1].cumsum(0)[::-1][1:]
        sums = at_risk[when] - gone * summed(own, moments[had_event])[when]
        totals = sums[:, :1].clip(min=1e-300)
        means = sums[:, 1:] / totals
        rises = np.hstack([np.ones_like(totals), means]) / totals
        so_far = summed(when + 1, rises).cumsum(0)
        exposure = so_far[stop] - so_far[first]
        exposure[had_event] -= summed(when, gone * rises)[own]
        expected = risks * exposure[:, :1]
        scores = risks * exposure[:, 1:] - expected * terms
        scores[had_event] += terms[had_event] - summed(when, means)[own] / ties[own, None]
        return scores, terms.T @ (expected * terms) - means.T @ means

    return _maximise(terms, likelihood, clusters)


def _maximise(
    terms: Numbers, likelihood: Likelihood, clusters: NDArray[np.intp] | None
) -> Estimates:
    found = np.zeros(terms.shape[1])
    for _ in range(_STEPS):
        scores, information = likelihood(terms @ found)
        inverse = np.linalg.inv(information + _RIDGE * np.eye(len(found))).astype(np.float64)
        step = inverse @ (scores.sum(0) - _RIDGE * found)
        reach = float(np.sqrt(np.square(terms @ step).mean()))
        found += step / max(1, reach)
        if reach < _CONVERGED:
            break
    return Estimates(found, _errors(scores, inverse, clusters))


def _errors(scores: Numbers, inverse: Numbers, clusters: NDArray[np.intp] | None) -> Numbers:
    """From the information; with clusters, from the sandwich."""
    if clusters is None:
        return np.sqrt(abs(inverse.diagonal()))
    sums = np.stack([np.bincount(clusters, each) for each in scores.T], 1) @ inverse
    count = len(np.unique(clusters))
    return np.asarray(np.sqrt(np.square(sums).sum(0) * count / max(1, count - 1)))
