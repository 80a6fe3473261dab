"""A ridge regression for each member, from which networks start."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.numerics.screening import screen

_RIDGES = (0.1, 3.0, 30.0, 300.0, 3000.0, 1e5)  # in rows: from almost none to no slopes at all
_EM_STEPS = 8  # it is only a start, so it need not converge
_SPARED = (0, 2, 4, 8, 16)  # inputs left unshrunk, for outcomes that a few explain


@dataclass(frozen=True)
class LinearFit:
    """Each member's regression. `steps` ranks the inputs after the leading ones."""

    intercepts: Tensor
    slopes: Tensor
    noise: Tensor
    steps: Tensor


def ridge_regression(
    features: Tensor,
    latent: Tensor,
    unpenalised: int,
    held_out: Tensor,
    stretches: tuple[Tensor, Tensor] | None = None,
) -> LinearFit:
    """Held-out rows choose the ridge, and how many of the best inputs it spares.

    The first inputs are `unpenalised`. Latents drawn blindly within `stretches` would
    weaken every slope, so they are then estimated along with it, by EM.
    """
    steps = screen(features[:, unpenalised:], latent[:, None], features[:, :unpenalised], ~held_out)
    design = torch.cat([torch.ones(len(features), 1), features], 1).double()
    target = latent.double()
    owns = ((design[~rows], target[~rows]) for rows in held_out)
    products = [(own.T @ own, own.T @ values) for own, values in owns]
    grams, moments = (torch.stack(each) for each in zip(*products, strict=True))

    def penalised(ridge: float, spared: int) -> Tensor:
        penalties = torch.where(steps < spared, _RIDGES[0], ridge)
        free = torch.full((len(steps), 1 + unpenalised), 1e-3)
        return grams + torch.cat([free, penalties], 1).diag_embed()

    def mean_over(values: Tensor, rows: Tensor) -> Tensor:
        return (values * rows).sum(1) / rows.sum(1).clamp(min=1)

    def errors(fit: Tensor) -> Tensor:
        return (fit @ design.T - target).square()

    scores = {
        (ridge, spared): float(mean_over(errors(fit), held_out).mean())
        for ridge in _RIDGES
        for spared, fit in _sparing(penalised(ridge, 0), moments, steps, ridge - _RIDGES[0])
    }
    gram = penalised(*min(scores, key=scores.__getitem__))
    best = torch.linalg.solve(gram, moments)
    noise = mean_over(errors(best), ~held_out).clamp(min=1e-6)
    for _ in range(_EM_STEPS if stretches else 0):
        assert stretches is not None
        means, variances = normal.truncated_moments(
            *stretches, best @ design.T, noise.sqrt()[:, None]
        )
        best = torch.linalg.solve(gram, (means * ~held_out) @ design)
        noise = mean_over((means - best @ design.T).square() + variances, ~held_out).clamp(min=0.01)
    return LinearFit(best[:, 0].float(), best[:, 1:].float(), noise.float(), steps)


def _sparing(
    gram: Tensor, moments: Tensor, steps: Tensor, relief: float
) -> Iterator[tuple[int, Tensor]]:
    """Each count of the best inputs, with the fit in which their penalty is less by `relief`.

    One factor serves all counts, by the Woodbury identity.
    """
    factor = torch.linalg.cholesky_ex(gram).L
    fit = torch.cholesky_solve(moments[..., None], factor)
    yield 0, fit[..., 0]
    if not steps.any():
        return
    ranks, columns = (each[:, : _SPARED[-1]] for each in steps.sort(1))
    picks = one_hot(columns + gram.shape[1] - steps.shape[1], gram.shape[1]).double()
    solved = torch.cholesky_solve(picks.mT, factor)
    for spared in _SPARED[1:]:
        own = relief * picks * (ranks < spared)[..., None]
        inner = torch.eye(ranks.shape[1]) - own @ solved
        yield spared, (fit + solved @ torch.linalg.solve(inner, own @ fit))[..., 0]
