"""Main-effects regressions by Newton's method. A response may be an expected value."""

from collections.abc import Callable

import torch
from torch import Tensor

_STEPS = 25  # damped, so a rare level may take many
_CONVERGED = 1e-4  # in the linear predictor
_RIDGE = 1e-4  # for each subject; it settles terms that repeat one another, and separation


def _newton(terms: Tensor, derivatives: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Tensor:
    """`derivatives` takes the linear predictor to the likelihood's gradient and curvature."""
    fit, ridge = terms.new_zeros(terms.shape[1]), _RIDGE * len(terms)
    for _ in range(_STEPS):
        gradient, curvature = derivatives(terms @ fit)
        step = torch.linalg.solve(curvature + ridge * torch.eye(len(fit)), gradient - ridge * fit)
        reach = float((terms @ step).square().mean().sqrt())
        fit += step / max(1, reach)
        if reach < _CONVERGED:
            break
    return fit


def linear(terms: Tensor, response: Tensor) -> Tensor:
    """For a response of about unit size. `terms` is [rows, terms]."""
    gram = terms.T @ terms
    return _newton(terms, lambda predictor: (terms.T @ (response - predictor), gram))


def logistic(terms: Tensor, response: Tensor) -> Tensor:
    def derivatives(predictor: Tensor) -> tuple[Tensor, Tensor]:
        chances = predictor.sigmoid()
        weighted = terms * (chances * (1 - chances))[:, None]
        return terms.T @ (response - chances), terms.T @ weighted

    return _newton(terms, derivatives)


def cox(terms: Tensor, events: Tensor, exposure: Tensor) -> Tensor:
    """From the `events` and the share of time at risk in each of [cells, rows]."""
    totals = events.sum(1)

    def derivatives(predictor: Tensor) -> tuple[Tensor, Tensor]:
        shares = exposure * predictor.clamp(max=20).exp()
        shares = shares / shares.sum(1, keepdim=True).clamp(min=1e-300)
        expected, means = totals @ shares, shares @ terms
        curvature = terms.T @ (expected[:, None] * terms) - means.T @ (totals[:, None] * means)
        return terms.T @ (events.sum(0) - expected), curvature

    return _newton(terms, derivatives)
