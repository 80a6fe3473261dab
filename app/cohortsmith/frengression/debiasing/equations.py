"""Estimating equations, Σ directions × residual = prior × θ, and each subject's influence on θ.

θ adds `terms` · θ to a fit, so a row's residual falls by about `slopes` × terms · θ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

_STEPS = 12  # Newton's, damped; two or three are usual
_LONGEST_STEP = 0.6  # on the latent scale, beyond which slopes no longer hold
_CONVERGED = 3e-3  # on the same scale: a small part of any standard error
# The series of (1 - leverage)^(-1/2), as far as a leverage of a half needs.
_LEVERAGE_SERIES = (1, 1 / 2, 3 / 8, 5 / 16, 35 / 128)

# From θ [members, terms] to residuals [members, rows] and, if they are asked for, their slopes.
Evaluate = Callable[[Tensor, bool], tuple[Tensor, Tensor | None]]


@dataclass(frozen=True)
class Equations:
    """`terms` and `directions` are [rows, terms], `slopes` [rows] and `residuals` [rows, any]."""

    subjects: Tensor
    terms: Tensor
    directions: Tensor
    prior: Tensor
    slopes: Tensor
    residuals: Tensor

    def jacobian(self) -> Tensor:
        return self.directions.T @ (self.slopes[:, None] * self.terms) + self.prior.diag()

    def with_terms(self, terms: Tensor) -> "Equations":
        """These come first. They widen the variance as if they had been fitted too."""
        return replace(
            self,
            terms=torch.cat([terms, self.terms], 1),
            directions=torch.cat([terms, self.directions], 1),
            prior=torch.cat([self.prior[:1].expand(terms.shape[1]), self.prior]),
        )

    def influence(self, units: Tensor, count: int) -> Tensor:
        """[count + terms, any × terms]: independent errors in θ, whose squares sum to its variance.

        `units` [rows] number the independent units. A unit's residuals are shrunk by its own
        leverage, which is undone as Bell and McCaffrey do. The last rows are the prior's part.
        """
        inverse, found = torch.linalg.inv(self.jacobian()).T, []

        def by_unit(residuals: Tensor) -> Tensor:
            sums = self.terms.new_zeros(count, len(inverse))
            return sums.index_add_(0, units, self.directions * residuals[:, None]).mm(inverse)

        for residuals in self.residuals.T:
            power = total = by_unit(residuals)
            for weight in _LEVERAGE_SERIES[1:]:
                power = by_unit(self.slopes * (self.terms * power[units]).sum(1))
                total = total + weight * power
            dispersion = residuals.square().sum() / self.slopes.sum().clamp(min=1e-300)
            found.append(torch.cat([total, (dispersion * self.prior).sqrt()[:, None] * inverse]))
        return torch.cat(found, 1)


def out_of_fold(values: Tensor, held_out: Tensor) -> Tensor:
    """[rows]: the mean of `values` [members, rows] over the members that did not train on each."""
    return (values * held_out).sum(0) / held_out.sum(0)


def solve(
    equations: Equations, evaluate: Evaluate, held_out: Tensor, start: Tensor | None = None
) -> tuple[Tensor, Equations]:
    """θ [members, terms], and the equations there. They come with each member's `residuals`.

    The equations hold for out-of-fold residuals, and every member is made to agree in them, so an
    estimate does not depend on how the subjects were split.
    """
    residuals = equations.residuals.T
    theta = equations.prior.new_zeros(len(held_out), 1) if start is None else start
    for _ in range(_STEPS):
        wanted = residuals - residuals.mean(0) + out_of_fold(residuals, held_out)
        imbalance = wanted @ equations.directions - equations.prior * theta
        step = torch.linalg.solve(equations.jacobian(), imbalance.T).T
        reach = float((equations.terms @ step.T).square().mean(0).max().sqrt())
        theta = theta + step / max(1, reach / _LONGEST_STEP)
        if reach < _CONVERGED:
            break
        residuals, slopes = evaluate(theta, reach > _LONGEST_STEP / 20)
        equations = equations if slopes is None else replace(equations, slopes=slopes.mean(0))
    return theta, replace(equations, residuals=out_of_fold(residuals, held_out)[:, None])
