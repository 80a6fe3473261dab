"""The noise is as large as was paid for. It cannot be seeded, so these fail once in 10**8 runs."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

from cohortsmith.privacy.accounting import epsilon_of, rho_for
from cohortsmith.privacy.mechanisms import Mechanisms
from tests.privacy.recording import EPSILON, Recording
from tests.support.private import ALL_PAIRS, DELTA, GENERATORS, design

LEVEL = 1e-10


def independent_epsilon(rho, delta):
    """The conversion of Canonne, Kamath and Steinke, "The Discrete Gaussian for DP"."""

    def at_order(log_excess):
        order = 1 + math.exp(log_excess)
        slack = (math.log(1 / delta) - math.log(order)) / (order - 1)
        return order * rho + slack + math.log1p(-1 / order)

    return optimize.minimize_scalar(at_order, bounds=(-10, 20), method="bounded").fun


def audit(recording):
    # Each mechanism costs (sensitivity / scale)**2 / 2, and the ledger is charged rho_for.
    rho = sum((call.sensitivity / call.scale) ** 2 / 2 for call in recording.calls)
    assert rho <= rho_for(EPSILON, DELTA), "more was spent than was charged"
    assert independent_epsilon(rho, DELTA) <= EPSILON * (1 + 1e-6)
    standard = [
        (call.answer - call.given).double().numpy() * math.sqrt(2 * call.charged) / call.sensitivity
        for call in recording.calls
        if call.kind == "gaussian"
    ]
    for part in (*standard, np.concatenate(standard)):
        low, high = stats.chi2.ppf([LEVEL, 1 - LEVEL], len(part))
        # A few whole numbers may all be zero by chance.
        assert len(part) < 30 or low < np.square(part).sum() < high, "the variance is wrong"
    return rho


@pytest.mark.parametrize(("name", "generator"), ALL_PAIRS)
def test_the_noise_is_what_was_charged_for(recorded, name, generator):
    assert audit(recorded(name, generator)[0]) > 0.85 * rho_for(EPSILON, DELTA)


class Faint(Recording):
    def answer(self, kind, given, sensitivity, scale):
        honest = super().answer(kind, given, sensitivity, scale)
        return given + (honest - given) // 2 if kind == "gaussian" else honest


@pytest.mark.slow
@pytest.mark.parametrize("generator", GENERATORS)
def test_the_audit_catches_faint_noise(generator):
    design("visits").fit(generator, recording := Faint())
    with pytest.raises(AssertionError, match="the variance is wrong"):
        audit(recording)


def test_the_audit_catches_overspending():
    recording = Recording()
    recording.rho *= 1.5
    design("one time point").fit("tree", recording)
    with pytest.raises(AssertionError, match="more was spent"):
        audit(recording)


def test_a_choice_is_as_random_as_the_exponential_mechanism():
    mechanisms, scores = Mechanisms(1000, DELTA), torch.tensor([0, 10, 20, 30])
    chosen = [mechanisms.noisy_max(scores, 1, 20.0) for _ in range(2000)]
    expected = 2000 * special.softmax(scores.numpy() / 20)
    assert stats.chisquare(np.bincount(chosen), expected).pvalue > LEVEL


def test_mechanisms_refuse_to_pass_their_budget():
    budget = Mechanisms(1, DELTA).budget
    budget.noisy(torch.zeros(3), 1)
    with pytest.raises(RuntimeError, match="more than its budget"):
        budget.split([1, 999])[0].noisy(torch.zeros(3), 1)


@pytest.mark.parametrize("epsilon", [0.01, 0.5, 1, 8, 100])
@pytest.mark.parametrize("delta", [1e-12, 1e-6, 1e-3])
def test_epsilon_agrees_with_an_independent_accountant(epsilon, delta):
    rho = rho_for(epsilon, delta)
    assert epsilon_of(rho, delta) <= epsilon
    assert independent_epsilon(rho, delta) == pytest.approx(epsilon, rel=1e-4)
    # The exact delta of one Gaussian mechanism with this rho cannot be larger.
    mu = math.sqrt(2 * rho)
    tails = stats.norm.cdf([mu / 2 - epsilon / mu, -mu / 2 - epsilon / mu])
    assert tails[0] - math.exp(epsilon) * tails[1] <= delta
