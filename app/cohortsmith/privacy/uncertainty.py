"""How far a private fit may be from the population's truth, through sampling and through noise.

All of it follows from the noise's known scale and from what is already noised, so it spends no
privacy budget. It takes the form of an ordinary fit's sandwich covariance, and reaches margins by
the same delta method.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.debiasing.sampling_error import Part, SamplingError, linear_fit
from cohortsmith.privacy.basis import COVARIATE, Basis, Readout
from cohortsmith.privacy.scores import ResponseTarget

# Real inputs are never quite as the surrogate ones that precondition the steps, so noise moves the
# weights further than it should. These factors were set by simulation. Covariates have the larger,
# since the surrogate's are less tied to each other and to treatment than real ones.
_INFLATION, _INFLATION_OF_COVARIATES = 1.2, 1.6
# A fit undoes an error in where its outcome's scale lies, but not one in its shape.
_OF_SHAPE = 0.5


@dataclass(frozen=True)
class Descent:
    """What is known of a training besides its result.

    A row counted for less if its features were longer than `usual` [outputs]. The last three are
    [features, outputs]: the `noise` left in each weight, the `shrinkage` by which its prior pulled
    it, and the `doubt` about how far from that prior's centre it truly is.
    """

    basis: Basis
    rows: float
    usual: Tensor
    units: Tensor
    noise: Tensor
    shrinkage: Tensor
    doubt: Tensor


def weight_errors(
    descent: Descent,
    output: int,
    target: ResponseTarget,
    readout: Readout,
    guide: Tensor,
    terms: Tensor,
) -> Tensor:
    """[2, directions, terms]: independent errors of a location, from sampling and from noise.

    Its weights solve (H + Λ) w = H w* + e, so their error is (H + Λ)⁻¹ (e - Λ w*). H, and the
    sampling part of e, are averages over the surrogate inputs in `guide`. `output` is the place of
    the `target`'s own `readout` among all that were trained.
    """
    features, curvature = descent.basis(guide), target.outputs[0].curvature
    counted = (descent.usual[output] / (features * descent.basis.emphasis).norm(dim=1)).clamp(max=1)
    slopes, variances = target.information(readout(guide))
    slopes = counted * slopes / curvature
    variances = (counted * descent.units[output] / curvature).square() * variances / descent.rows
    shrinkage = descent.shrinkage[:, output]
    inverse = torch.linalg.inv(features.T * slopes @ features / len(guide) + shrinkage.diag())
    values, vectors = torch.linalg.eigh(features.T * variances @ features / len(guide))
    of_sampling = (vectors * values.clamp(min=0).sqrt()).T
    is_covariate = descent.basis.emphasis <= COVARIATE.emphasis
    noise = descent.noise[:, output] * torch.where(
        is_covariate, _INFLATION_OF_COVARIATES, _INFLATION
    )
    of_noise = noise.hypot(shrinkage * descent.doubt[:, output]).diag()
    errors: Tensor = torch.stack([of_sampling, of_noise]) @ inverse @ linear_fit(terms, features).T
    return errors


def with_scale_error(errors: Tensor, error: float, terms: Tensor) -> Tensor:
    """With one more direction, for the `error` in the mean of the histogram that gave its scale."""
    level = _OF_SHAPE * error * linear_fit(terms, torch.ones_like(terms[:, :1])).T
    return torch.cat([errors, torch.stack([0 * level, level])], 1)


def private_error(
    errors: Mapping[Part, Tensor], subjects: float, events: Tensor | None, baseline: Tensor
) -> SamplingError:
    """The first half of its directions are those of sampling."""
    parts, start = [], 0
    for part, own in errors.items():
        parts.append((*part, start, own.shape[2]))
        start += own.shape[2]
    halves = [torch.block_diag(*(own[half] for own in errors.values())) for half in range(2)]
    return SamplingError(torch.cat(halves).float(), tuple(parts), subjects, events, baseline)


def without_noise(error: SamplingError) -> SamplingError:
    """What an ordinary fit of the same model would have."""
    return replace(error, factor=error.factor[: len(error.factor) // 2], baseline=None)


def baseline_covariances(features: Tensor, noises: Sequence[Tensor], subjects: float) -> Tensor:
    """Of the baseline features' means: with each column's `noises`, then from sampling alone."""
    centred = (features - features.mean(0)).double()
    sampling = centred.T @ centred / len(centred) / subjects
    return torch.stack([sampling + torch.block_diag(torch.empty(0, 0), *noises), sampling])


def effective_counts(counts: Tensor, noise: float) -> Tensor:
    """The Poisson counts that are as precise, relative to their size, as these noisy ones."""
    counts = counts.clamp(min=max(noise, 1.0))
    return counts.square() / (counts + noise**2)
