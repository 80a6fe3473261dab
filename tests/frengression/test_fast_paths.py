"""The quick forms that sampling uses say what the plain forms do."""

import numpy as np
import pytest
import torch
from scipy import stats

from cohortsmith.frengression.numerics.network import new_network
from cohortsmith.frengression.numerics.polyline import Polyline
from cohortsmith.frengression.past import heads
from cohortsmith.frengression.simulation.noise import Noise

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    "knots",
    [
        np.array([0.0, 1.0]),
        np.array([-1.0, 0.0, 0.0, 1.0]),
        np.repeat(np.sort(RANDOM.normal(size=300)), [1, *RANDOM.integers(1, 3, 298), 1]),
        np.array([-9, *np.linspace(0, 1e-6, 40), 5, 9]),
    ],
    ids=["a line", "a jump", "many jumps", "crowded"],
)
def test_a_polyline_interpolates_as_numpy_does_and_runs_on_past_its_ends(knots):
    heights = np.arange(len(knots)) ** 1.5
    line = Polyline(torch.tensor(knots), torch.tensor(heights))
    points = np.concatenate([np.linspace(knots[0], knots[-1], 5000), knots, [np.nan]])
    assert line(points) == pytest.approx(np.interp(points, knots, heights), nan_ok=True)
    mirrored = np.array([2 * knots[0] - knots[1], 2 * knots[-1] - knots[-2]])
    assert line(mirrored).tolist() == pytest.approx([-1, 2 * heights[-1] - heights[-2]])


@pytest.mark.parametrize("sizes", [(5, 8, 3), (5, 8, 6, 3)])
@pytest.mark.parametrize("width", [0, 2, 5])
def test_a_network_answers_the_same_with_and_without_gradients(sizes, width):
    generator = torch.Generator().manual_seed(0)
    network = new_network(4, sizes, generator)
    network.weights.normal_(generator=generator)
    inputs = torch.randn(4, 50, width, generator=generator)
    training = network.with_weights(network.weights.clone().requires_grad_())
    torch.testing.assert_close(network(inputs), training(inputs), atol=1e-4, rtol=1e-4)


def test_draws_from_a_mixture_follow_the_density_that_is_trained():
    outputs = torch.tensor([0.3, -0.2, 0.5, -0.5, 0.0, -2.0, 0.4, 1.5, -1.0, 0.2, -0.5])[:, None]
    noise, grid = Noise(0, 0, 50_000), torch.linspace(-10, 10, 20_001)
    drawn = heads.mixture_draw(
        outputs.expand(-1, noise.rows), noise.uniform("u", 1)[0], noise.normal("z", 1)[0]
    )
    below = heads.mixture_log_density(outputs, grid).exp().double().cumsum(0) / 1000
    assert stats.kstest(drawn, lambda x: np.interp(x, grid, below)).pvalue > 0.001
