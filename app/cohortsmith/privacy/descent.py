"""Trains a network's outputs by a fixed number of full-batch steps, clipped and noised.

The preconditioner comes from surrogate subjects and the noisy marginals, so few steps are
needed. The later steps are averaged, which pools the budget that they spent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.privacy.basis import Basis, Readout, Role, bases
from cohortsmith.privacy.gradients import Gradients
from cohortsmith.privacy.mechanisms import Budget
from cohortsmith.privacy.scores import Output, Target
from cohortsmith.privacy.uncertainty import Descent

_SETTLING, _AVERAGED = 14, 24  # few, since each spends budget
_SETTLING_WEIGHT = 0.5  # early steps are not averaged, so they may be noisier
_LEAST_RATE, _RATE, _MOMENTUM = 0.1, 0.5, 0.6  # near Newton's step, since it is preconditioned
# The variance by which noise may move an output from step to step. Beyond it, scores mislead.
_TOLERATED_VARIANCE = 0.05
_SHARES = (2, 92, 6)  # for counting rows, descending and refitting the intercepts
_INTERCEPT_STEPS, _USUAL_SHIFT = 3, 0.1  # the shift is small, so a few steps find it
_AFFORDABLE_NOISE = 0.1  # of an output's variance; more outweighs what a richer layer gains
# How far a row's features, and a subject's squared gradient, may exceed their usual size.
_ROW_SLACK, _SUBJECT_SLACK = 1.1, 1.5


@dataclass(frozen=True)
class Problem:
    """`inputs` [rows, width] belong to `subjects` [rows]. `surrogate` are simulated inputs."""

    inputs: Tensor
    subjects: Tensor
    surrogate: Tensor
    roles: list[Role]
    targets: Sequence[Target]

    @property
    def outputs(self) -> list[Output]:
        return [output for target in self.targets for output in target.outputs]

    def known(self, name: str) -> Tensor:
        """One field of each output."""
        return torch.tensor([getattr(each, name) for each in self.outputs], dtype=torch.float64)

    def each(self, call: Callable[[Target, Tensor], Tensor], outputs: Tensor) -> Tensor:
        parts = outputs.split([len(target.outputs) for target in self.targets], -1)
        return torch.cat([call(*pair) for pair in zip(self.targets, parts, strict=True)], -1)


@dataclass(frozen=True)
class Allowance:
    """No subject has more than `most_rows` rows. The count of `subjects` is a noisy one."""

    budget: Budget
    subjects: float
    most_rows: int


def train_privately(problem: Problem, allowance: Allowance) -> tuple[Readout, Descent]:
    counting, descending, refitting = allowance.budget.split(_SHARES)
    rows = counting.noisy_count(len(problem.inputs), allowance.most_rows)
    each = min(max(1.0, rows / allowance.subjects), allowance.most_rows)
    steps = descending.split([_SETTLING_WEIGHT] * _SETTLING + [1.0] * _AVERAGED)

    def noise_in(basis: Basis) -> Tensor:
        """[features, outputs]: what the averaged steps leave in each weight."""
        clip = _clip(problem, _usual_lengths(problem, basis), each)
        spread = steps[-1].spread(clip) / math.sqrt(_AVERAGED) / rows
        return spread / torch.outer(basis.emphasis, problem.known("curvature"))

    basis = _richest_affordable(problem, noise_in)
    features, usual = basis(problem.inputs), _usual_lengths(problem, basis)
    clip = _clip(problem, usual, each)
    gradients = Gradients(features * basis.emphasis, problem.subjects, _counts(problem, basis))
    # Weights that depend on the inputs alone tame far-out rows without biasing the fit.
    weights = (usual / gradients.lengths).clamp(max=1)

    def gradient(scores: Tensor, step: int) -> Tensor:
        total = gradients.noisy_sum(scores * weights, clip, steps[step])
        return total / basis.emphasis[:, None] / rows

    noise = noise_in(basis)
    found = _descend(problem, basis, features, gradient, noise)
    readout, noise_left = _refit_intercepts(
        Readout(basis.terms, basis.whitening @ found), problem, rows, each, refitting, noise[0]
    )
    units = problem.each(lambda target, part: target.units(part), found[0])
    priors = torch.outer(basis.priors, problem.known("reach"))
    shrinkage = (noise * units / priors).square()
    noise = torch.cat([noise_left[None], noise[1:]]) * units
    return readout, Descent(
        basis, rows, usual, units, noise, shrinkage, priors.maximum(found.abs())
    )


def _refit_intercepts(
    readout: Readout, problem: Problem, rows: float, rows_each: float, budget: Budget, noise: Tensor
) -> tuple[Readout, Tensor]:
    """Fits the intercepts again, with all else at rest, and says what is left of their `noise`.

    The steps' intercepts allowed for the noise in their outputs. Their average has less, so its
    hazards would be too low and its spreads too wide.
    """
    outputs, weights = readout(problem.inputs), readout.weights.clone()
    ones = torch.ones(len(outputs), 1, dtype=torch.float64)
    gradients = Gradients(ones, problem.subjects, torch.ones(outputs.shape[1], dtype=torch.long))
    clip = _clip(problem, torch.ones(outputs.shape[1], dtype=torch.float64), rows_each)
    information = rows * problem.known("curvature")
    for step, part in enumerate(budget.split([1.0] * _INTERCEPT_STEPS)):
        shifted = outputs + weights[0] - readout.weights[0]
        scores = problem.each(lambda target, own: target.scores(own), shifted)
        move = gradients.noisy_sum(scores, clip, part)[0] / information
        # Ever shorter steps average the noise, and the noisier they are the less they are trusted.
        doubt = (part.spread(clip) / information / _USUAL_SHIFT).square()
        units = problem.each(lambda target, own: target.units(own), weights[0])
        rate = 1 / (1 + step + doubt)
        weights[0] += units * move * rate
        noise = ((1 - rate) * noise).hypot(rate * part.spread(clip) / information)
    return replace(readout, weights=weights), noise


def train_openly(problem: Problem) -> Readout:
    """For surrogate rows, whose only noise is that of sampling."""
    rows = len(problem.inputs)

    def noise_in(basis: Basis) -> Tensor:
        return (problem.known("curvature") * rows).rsqrt().expand(len(basis.priors), -1)

    basis = _richest_affordable(problem, noise_in)
    features = basis(problem.inputs)
    found = _descend(
        problem, basis, features, lambda scores, _: features.T @ scores / rows, noise_in(basis)
    )
    return Readout(basis.terms, basis.whitening @ found)


def _richest_affordable(problem: Problem, noise_in: Callable[[Basis], Tensor]) -> Basis:
    candidates = bases(problem.surrogate, problem.roles)
    chosen = next(candidates)
    for basis in candidates:
        if _output_noise(problem, basis, noise_in(basis)).max() > _AFFORDABLE_NOISE:
            break
        chosen = basis
    return chosen


def _trained(problem: Problem, basis: Basis) -> Tensor:
    return torch.arange(len(basis.priors))[:, None] < _counts(problem, basis)


def _output_noise(problem: Problem, basis: Basis, noise: Tensor) -> Tensor:
    """The variance that the weights' noise gives each output, against how far that reaches."""
    return (noise * _trained(problem, basis) / problem.known("reach")).square().sum(0)


def _counts(problem: Problem, basis: Basis) -> Tensor:
    return basis.counts(problem.known("reads").long())


def _usual_lengths(problem: Problem, basis: Basis) -> Tensor:
    return _ROW_SLACK * basis.emphasis.square().cumsum(0)[_counts(problem, basis) - 1].sqrt()


def _clip(problem: Problem, lengths: Tensor, rows_each: float) -> float:
    """Long enough for any one score on features of these `lengths`, and most subjects' sum."""
    usual = _SUBJECT_SLACK * rows_each * float(problem.known("variance") @ lengths.square())
    return max(math.sqrt(usual), float((problem.known("bound") * lengths).max()))


def _descend(
    problem: Problem,
    basis: Basis,
    features: Tensor,
    gradient: Callable[[Tensor, int], Tensor],
    noise: Tensor,
) -> Tensor:
    """The features' weights. Each is shrunk by as much as its `noise` outweighs its prior."""
    trained = _trained(problem, basis)
    curvatures = problem.known("curvature")
    priors = torch.outer(basis.priors, problem.known("reach"))
    start = torch.zeros_like(noise)
    start[0] = problem.known("start")
    weights, total = start.clone(), torch.zeros_like(start)
    velocity, last = torch.zeros_like(start), torch.zeros_like(start)
    step_variance = (
        (noise / problem.known("reach")).square() * trained.sum(0) * _AVERAGED / (2 - 2 * _MOMENTUM)
    )
    rates = (_TOLERATED_VARIANCE / step_variance).clamp(_LEAST_RATE, _RATE)
    jitter = (noise * trained).square().sum(0) * _AVERAGED / _SETTLING_WEIGHT
    for step in range(_SETTLING + _AVERAGED):
        scores = problem.each(lambda target, part: target.scores(part), features @ weights)
        direction = gradient(scores, step) * trained / curvatures
        # A swing back beyond noise means that real inputs are more alike than surrogate ones.
        overshot = -(direction * last).sum(0) > 0.5 * direction.square().sum(0) + 2 * jitter
        rates = torch.where(overshot, 0.6 * rates, rates)
        velocity, last = velocity * ~overshot, direction
        units = problem.each(lambda target, part: target.units(part), weights[0])
        shrinkage = (noise * units / priors).square()
        move = (direction * units - shrinkage * (weights - start)) / (1 + shrinkage)
        velocity = _MOMENTUM * velocity + rates * move
        weights = weights + velocity
        total += weights * (step >= _SETTLING)
    return total / _AVERAGED
