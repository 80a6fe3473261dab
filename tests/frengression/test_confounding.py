"""Confounding that the networks miss, and inputs that only seem to matter."""

import numpy as np
import polars as pl
import pytest
import torch
from scipy.special import expit

from bench import local
from cohortsmith.frengression.numerics.screening import screen
from cohortsmith.spec.study import Study


def test_the_correction_removes_a_bend_that_neither_network_has_learnt():
    rng, n = np.random.default_rng(0), 3000
    z = rng.standard_normal((3, n))
    wave = np.cos(2.5 * z[1])
    x = (rng.random(n) < expit(1.5 * wave)).astype(int)
    y = x + wave + z[0] + 0.3 * rng.standard_normal(n)
    rows = pl.DataFrame({"a": z[0], "b": z[1], "c": z[2], "x": x, "y": y})
    study = Study(treatments=["x"], outcomes=["y"], covariates=["a", "b", "c"])
    (effect,) = local.effects(local.fit(rows, study, seed=0, max_steps=20))
    assert np.linalg.lstsq(np.column_stack([x, np.ones(n), *z]), y)[0][0] > 1.5
    assert effect.estimate == pytest.approx(1, abs=0.06)


def test_screening_hundreds_of_inputs_stops_at_those_that_matter():
    noise = torch.randn(1000, 201, generator=torch.Generator().manual_seed(0))
    inputs, target = noise[:, 1:], noise[:, 4] + noise[:, 8].square() + noise[:, 0]
    (steps,) = screen(inputs, target[:, None], inputs[:, :0], torch.ones(1, 1000, dtype=torch.bool))
    assert steps[[3, 7]].isfinite().all()
    assert steps.isfinite().sum() <= 5
