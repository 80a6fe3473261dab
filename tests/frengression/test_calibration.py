"""The departures from the paper that concern f and h."""

from dataclasses import replace

import pytest
import torch
from scipy.stats import kstest

from cohortsmith.frengression import outcome_fit
from cohortsmith.frengression.noise import Noise
from tests.support.engine import fit_simulated

NOISE = Noise(seed=0, block=0, rows=30_000)


def law_under(model, dose):
    subjects = model.draw_covariates(NOISE, {})
    doses = torch.full((NOISE.rows, 1), dose, dtype=torch.float64)
    inputs = model.inputs(subjects.values, doses, model.clones(subjects, NOISE)[:7])
    return model.outcomes[0].law(inputs)


def against_normal(law):
    """Each subject takes one member, as in a cohort, so that the draws are independent."""
    rows = torch.arange(NOISE.rows)
    eta = law.eta(NOISE.normal("xi", 1)[None])[rows % 11, 0, rows]
    return kstest(eta.numpy(), "norm")


@pytest.fixture(scope="module")
def flexible():
    return fit_simulated(rows=1500, max_steps=300)


def test_the_calibration_term_brings_eta_near_the_normal(flexible, monkeypatch):
    monkeypatch.setattr(outcome_fit, "CALIBRATION_WEIGHT", 0.0)
    without = fit_simulated(rows=1500, max_steps=300)
    with_term, without_term = (
        max(against_normal(law_under(m, x)).statistic for x in (0.3, 1.7))
        for m in (flexible, without)
    )
    assert with_term < 0.7 * without_term


def test_clones_make_eta_exactly_normal_where_the_term_has_not():
    law = law_under(fit_simulated(rows=1500, max_steps=40, pre_additive=True), 3.0)
    assert against_normal(law).pvalue > 1e-3
    assert against_normal(replace(law, clones=())).pvalue < 1e-6


def test_f_and_h_increase_in_their_noise_and_invert(flexible):
    law, xi = law_under(flexible, 1.0), torch.linspace(-5, 5, 21)[None, :, None]
    latent = law.margin(law.eta(xi))
    assert (latent.diff(dim=1) > 0).all()
    assert (law.xi_at(latent) - xi).abs().max() < 1e-3


def test_a_potential_outcome_asks_h_again_under_the_new_treatment(flexible):
    """Reusing eta from the observed dose, as the paper does, carries its confounding along."""
    subjects = flexible.draw_covariates(NOISE, {})
    z, assigned = subjects.values[:, 0], flexible.assign(subjects, NOISE, {})
    low, high = (
        flexible.respond(subjects, torch.full_like(assigned, x), NOISE)[:, 0] for x in (0.5, 1.5)
    )
    for group in (z < 0.4, (z > 1.2) & (z < 2)):
        assert float((high - low)[group].mean()) == pytest.approx(
            1 + float(z[group].mean()), abs=0.2
        )
