"""What a chain knows from its start, and what it finds among many columns."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from cohortsmith.frengression.data.training_data import describe_columns
from cohortsmith.frengression.debiasing import folds
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.frengression.past.parents import MOST_PARENTS
from cohortsmith.frengression.past.training import fit_chain
from cohortsmith.frengression.simulation.noise import Noise
from tests.support.engine import CPU


def fitted(values, context, *, max_steps):
    values, context = torch.from_numpy(values), torch.from_numpy(context).float()
    session = Session(torch.Generator().manual_seed(0), CPU, max_steps, lambda done: None)
    variables = describe_columns(values, ("numeric",) * values.shape[1])
    held_out = folds.held_out_once(torch.arange(len(values)) % folds.MEMBERS)
    return fit_chain(variables, values, context, held_out, (24,), session), ~held_out[0].numpy()


def drawn(values, *, max_steps):
    chain, _ = fitted(values, np.empty((len(values), 0)), max_steps=max_steps)
    return chain.draw(Noise(0, 0, 20_000)).values.numpy()


def test_a_binary_link_starts_from_the_logistic_regression():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((3000, 4))
    x = (z @ [2, -1, 0.5, 0] + rng.logistic(size=3000) > 1).astype(float)
    chain, trained = fitted(x[:, None], z, max_steps=0)
    reference = LogisticRegression().fit(z[trained], x[trained]).predict_proba(z)
    shares = chain.first_shares(torch.from_numpy(z).float()).numpy()
    assert shares == pytest.approx(reference, abs=0.02)


def test_numeric_links_start_with_their_correlations_though_values_are_missing():
    rng = np.random.default_rng(0)
    values = 0.8 * rng.standard_normal((5000, 1)) + 0.6 * rng.standard_normal((5000, 3))
    values[rng.random(5000) < 0.4, 2] = np.nan
    made = drawn(values, max_steps=0)
    correlations = np.corrcoef(made[~np.isnan(made[:, 2])].T)[np.triu_indices(3, 1)]
    assert correlations == pytest.approx(0.64, abs=0.04)


@pytest.mark.slow
def test_a_wide_chain_keeps_a_common_factor_and_finds_a_distant_curve():
    rng, width = np.random.default_rng(0), 3 * MOST_PARENTS
    values = 0.3 * rng.standard_normal((2000, 1)) + rng.standard_normal((2000, width))
    values[:, -1] = values[:, 40] ** 2 + 0.5 * rng.standard_normal(2000)
    made = drawn(values, max_steps=200)
    assert made[:, :-1].mean(1).std() == pytest.approx(np.hypot(0.3, (width - 1) ** -0.5), rel=0.1)
    assert np.corrcoef(made[:, -1], made[:, 40] ** 2)[0, 1] > 0.8
