"""What is done for speed in wide models gives what the plain computation does."""

import pytest
import torch
from scipy.stats import foldnorm
from torch.nn.functional import silu

from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.numerics.network import Network, new_network
from cohortsmith.frengression.numerics.regression import _sparing


def test_sparing_inputs_by_an_update_is_solving_again():
    generator = torch.Generator().manual_seed(0)
    design = torch.randn(3, 50, 32, generator=generator).double()
    moments = torch.randn(3, 32, generator=generator).double()
    steps = torch.rand(3, 30, generator=generator).argsort(1).float()
    steps[steps > 11] = torch.inf
    gram = design.mT @ design + 1e5 * torch.eye(32)
    fits = dict(_sparing(gram, moments, steps, 1e5 - 0.1))
    assert list(fits) == [0, 2, 4, 8, 16]
    for spared, fit in fits.items():
        relieved = torch.cat([torch.zeros(3, 2), steps < spared], 1).double() * (1e5 - 0.1)
        torch.testing.assert_close(fit, torch.linalg.solve(gram - relieved.diag_embed(), moments))


def plainly(network, inputs):
    width, (skip, first, bias, *layers) = inputs.shape[2], network.parts
    hidden = inputs @ first[:, :width] + bias
    for matrix, bias in zip(layers[::2], layers[1::2], strict=True):
        hidden = silu(hidden) @ matrix + bias
    return (hidden + inputs @ skip[:, :width]).mT


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, torch.enable_grad])
@pytest.mark.parametrize(("units", "groups"), [(1, 1), (4, 4), (4, 1)])
@pytest.mark.parametrize("width", [0, 7, 33])
@pytest.mark.parametrize("linear", [[], [0], slice(None)])
def test_skipping_what_has_no_weight_changes_no_output(mode, units, groups, width, linear):
    generator = torch.Generator().manual_seed(0)
    network = new_network(units, (40, 6, 5, 3), generator)
    network.weights.normal_(generator=generator)
    network.parts[0][:, 5:, 1:], network.parts[1][:, 4:], network.parts[-2][linear] = 0, 0, 0
    network.parts[1][-1, 20] = 1
    inputs = torch.randn(groups, 100, width, generator=generator)
    wanted = plainly(network, inputs)
    for sparse in (True, False):
        weights = network.weights.clone().requires_grad_(mode is torch.enable_grad)
        with mode():
            found = Network(network.sizes, weights, sparse)(inputs)
        torch.testing.assert_close(found.detach(), wanted, atol=1e-4, rtol=1e-4)


def test_a_network_that_a_fit_changes_in_place_is_read_afresh():
    network, inputs = new_network(1, (2, 3, 1), torch.Generator()), torch.ones(1, 4, 2)
    assert not network(inputs).any()
    network.parts[-2].fill_(1)
    torch.testing.assert_close(network(inputs), plainly(network, inputs))


def test_the_mean_distance_has_the_slope_of_its_formula():
    points = torch.linspace(-4, 4, 17, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(normal.mean_distance, points)
    wanted = [foldnorm(abs(point)).mean() for point in points.tolist()]
    assert normal.mean_distance(points).tolist() == pytest.approx(wanted)
