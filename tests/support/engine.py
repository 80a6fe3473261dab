"""The method on bare tensors."""

import torch

from cohortsmith.frengression import runtime
from cohortsmith.frengression.fit import Observations, fit_frengression

runtime.configure(threads=1)
CPU = torch.device("cpu")


def fit_simulated(*, rows, binary=False, device=CPU, **options):
    """A dose whose effect grows with a skewed confounder: Y = x (1 + z) + z^2 + noise."""
    generator = torch.Generator().manual_seed(0)
    normal = torch.randn(4, rows, generator=generator, dtype=torch.float64)
    z, flag = normal[0].abs(), (normal[1] > 0).double()
    x = 2 * (z - 0.8 + 1.5 * normal[2]).sigmoid()
    y = x * (1 + z) + z.square() + 0.5 * normal[3]
    outcomes = torch.stack([y, (y > 2).double()] if binary else [y], 1)
    covariates = torch.stack([z, flag], 1)
    kinds = (False, True) if binary else (False,)
    data = Observations(
        covariates, ("numeric", "nominal"), 0, x[:, None], ("dose",), outcomes, kinds
    )
    return fit_frengression(data, seed=0, device=device, **options).model
