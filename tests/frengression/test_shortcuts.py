"""What is done for speed in wide models gives what the plain computation does."""

import torch

from cohortsmith.frengression.numerics.network import new_network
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


def test_skipping_ignored_inputs_changes_no_output():
    generator = torch.Generator().manual_seed(0)
    network = new_network(1, (40, 6, 3), generator)
    network.weights.normal_(generator=generator)
    network.parts[0][:, 5:, 1:], network.parts[1][:, 4:] = 0, 0
    inputs = torch.randn(1, 100, 33, generator=generator)
    torch.testing.assert_close(network.of_few_inputs(inputs), network(inputs))
