"""The departures from the paper that concern f and h."""

import pytest
import torch
from scipy.stats import kstest

from cohortsmith.frengression import objective
from cohortsmith.frengression.calibration.build import Calibration, calibrate
from cohortsmith.frengression.calibration.dependence import Dependence
from cohortsmith.frengression.calibration.targets import Kept
from cohortsmith.frengression.simulation.course import scripted
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.simulator import ModelSimulator
from cohortsmith.frengression.simulation.walk import Walk
from tests.support.engine import fit_simulated

NOISE = Noise(seed=0, block=0, rows=33_000)


def doses(value):
    return torch.full((1, NOISE.rows, 1), value, dtype=torch.float64)


def law_under(model, dose):
    walk = Walk(model, ModelSimulator(model, model).draw_baseline(NOISE, {}).values, NOISE)
    walk.draw_treatments(0, [0], {0: doses(dose).flatten()})
    return walk.laws(0)[0]


def against_normal(law):
    return kstest(law.association(NOISE.normal("xi", 1).view(11, 1, -1)).flatten().numpy(), "norm")


def outcomes(simulation, dose):
    subjects = simulation.draw_baseline(NOISE, {})
    return simulation.follow(subjects, NOISE, scripted(doses(dose))).outcomes.flatten()


@pytest.fixture(scope="module")
def flexible():
    return fit_simulated(rows=1500, max_steps=300)


@pytest.mark.slow
def test_the_calibration_term_brings_eta_near_the_normal(flexible, monkeypatch):
    monkeypatch.setattr(objective, "CALIBRATION_WEIGHT", 0.0)
    without = fit_simulated(rows=1500, max_steps=300)
    with_term, without_term = (
        max(against_normal(law_under(m, x)).statistic for x in (0.3, 1.7))
        for m in (flexible, without)
    )
    assert with_term < 0.7 * without_term


@pytest.mark.slow
def test_tables_and_clones_each_make_f_the_law_of_the_rows_where_the_term_has_not():
    model = fit_simulated(rows=1500, max_steps=40, pre_additive=True)
    law, targets = law_under(model, 3.0), {0: Kept()}
    of_f = law.response.scale.decode(law.margin(NOISE.normal("eta", 1).view(11, 1, -1))).flatten()
    for calibration in (
        calibrate(model, model, targets, Dependence()),
        Calibration(Dependence(), None, (), ()),
    ):
        assert (
            kstest(outcomes(ModelSimulator(model, model, calibration, targets), 3.0), of_f).pvalue
            > 1e-3
        )
    assert kstest(outcomes(ModelSimulator(model, model), 3.0), of_f).pvalue < 1e-4


def test_f_and_h_increase_in_their_noise_and_invert(flexible):
    law, xi = law_under(flexible, 1.0), torch.linspace(-5, 5, 21)[None, :, None]
    latent = law.latents(xi)
    assert (latent.diff(dim=1) > 0).all()
    assert (law.xi_at(latent) - xi).abs().max() < 1e-3


def test_a_potential_outcome_asks_h_again_under_the_new_treatment(flexible):
    """Reusing eta from the observed dose, as the paper does, carries its confounding along."""
    simulation = ModelSimulator(flexible, flexible)
    z = simulation.draw_baseline(NOISE, {}).values[:, 0]
    low, high = (outcomes(simulation, x) for x in (0.5, 1.5))
    for group in (z < 0.4, (z > 1.2) & (z < 2)):
        assert float((high - low)[group].mean()) == pytest.approx(
            1 + float(z[group].mean()), abs=0.2
        )
