"""The dependence that outcomes keep with each other, given covariates and treatments."""

import torch
from torch import Tensor

from cohortsmith.frengression.numerics import normal

_SWEEPS = 120  # the first half is burn-in


def fit_noise_factor(low: Tensor, high: Tensor, generator: torch.Generator) -> Tensor:
    """The Cholesky factor of the correlations of xi, known to lie in [low, high].

    Both are [outcomes, rows]; a missing outcome spans the whole line. Stochastic EM draws each xi
    within its stretch, so that discrete outcomes do not weaken the estimate.
    """
    outcomes, rows = low.shape
    identity = torch.eye(outcomes, dtype=torch.float64)
    if outcomes == 1:
        return identity.float()
    xi, correlations, kept = torch.zeros_like(low), identity, []
    for _ in range(_SWEEPS):
        precision = correlations.inverse()
        for k in range(outcomes):
            spread = precision[k, k].rsqrt()
            mean = xi[k] - precision[k] @ xi / precision[k, k]
            uniform = torch.rand(rows, generator=generator)
            standard = normal.between((low[k] - mean) / spread, (high[k] - mean) / spread, uniform)
            xi[k] = (mean + spread * standard).clamp(-4, 4)
        correlations = torch.lerp(torch.corrcoef(xi).nan_to_num(0.0), identity, 1 / rows)
        correlations.fill_diagonal_(1.0)
        kept.append(correlations)
    factor: Tensor = torch.linalg.cholesky(torch.stack(kept[_SWEEPS // 2 :]).mean(0))
    return factor.float()
