"""Fits how the history scales a hazard: a ridge regression, then a network."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.numerics.network import Network, new_network
from cohortsmith.frengression.numerics.optimiser import Objective, Session, train

_HIDDEN = 24  # one narrow layer: events say much less than measurements
_RATE = 0.01  # Adam's, as for outcomes
_SPARSITY = 0.03  # a group lasso, over the root of the rows, against inputs that are noise
_RIDGES = (0.5, 2.0, 8.0, 30.0, 120.0, 1000.0)  # in events: from almost none to no slopes
_TREATMENT_RIDGE = 0.5  # only keeps an arm without events finite
_NEWTON_STEPS = 12  # damped, so more are allowed than are usually taken


@dataclass(frozen=True)
class Exposure:
    """For each subject and period: the baseline hazard `survived`, and that of the `window` in
    which the event came, if it `had_event`."""

    survived: Tensor
    window: Tensor
    had_event: Tensor

    def take(self, rows: Tensor) -> "Exposure":
        return Exposure(self.survived[rows], self.window[rows], self.had_event[rows])

    def to(self, device: torch.device) -> "Exposure":
        return Exposure(self.survived.to(device), self.window.to(device), self.had_event.to(device))

    def log_loss(self, log_relative: Tensor) -> Tensor:
        relative = log_relative.clamp(-20, 12).exp()
        chance = -torch.expm1(-(relative * self.window).clamp(min=1e-30))
        return relative * self.survived - chance.log() * self.had_event

    def slopes(self, log_relative: Tensor) -> tuple[Tensor, Tensor]:
        """Observed less expected events, and about how fast that falls as the hazard rises."""
        relative = log_relative.clamp(-20, 12).exp()
        within, expected = (relative * self.window).clamp(1e-20, 50), relative * self.survived
        observed = self.had_event * within / torch.expm1(within)
        return observed - expected, expected + observed * (observed + within - 1).clamp(min=0)


def fit_relative_hazard(
    exposure: Exposure, inputs: Inputs, held_out: Tensor, session: Session
) -> Network:
    features = inputs.for_association()[0]
    network = new_network(len(held_out), (features.shape[1], _HIDDEN, 1), session.generator)
    start = _regress(exposure, features, inputs.unpenalised, held_out)
    network.parts[-1][:, 0, 0], network.parts[0][:, :, 0] = start[:, 0], start[:, 1:]
    objective = _Likelihood(network, exposure, features, inputs.unpenalised, session.device)
    trainable = torch.ones_like(network.weights)
    weights = train(network.weights, trainable, objective, ~held_out, held_out, _RATE, session)
    return network.with_weights(weights)


def _maximise(exposure: Exposure, design: Tensor, prior: Tensor) -> Tensor:
    """The coefficients of `design` at the greatest penalised likelihood."""
    coefficients = torch.zeros(design.shape[1])
    for _ in range(_NEWTON_STEPS if len(design) else 0):
        excess, weights = exposure.slopes(design @ coefficients)
        jacobian = design.T @ (weights[:, None] * design) + prior.diag()
        imbalance = design.T @ excess - prior * coefficients
        solved = torch.linalg.lstsq(jacobian.double(), imbalance.double()[:, None], driver="gelsd")
        step = solved.solution[:, 0].float()
        reach = (design @ step).square().mean().sqrt()
        coefficients += step / (1.5 * reach).clamp(min=1)
        if reach < 3e-3:
            break
    return coefficients


def _regress(exposure: Exposure, features: Tensor, unpenalised: int, held_out: Tensor) -> Tensor:
    """[members, 1 + inputs]. Held-out rows choose the ridge, by the first step from no effect."""
    design = torch.cat([torch.ones(len(features), 1), features], 1)
    excess, weights = exposure.slopes(torch.zeros(len(design)))

    def moments(rows: Tensor) -> tuple[Tensor, Tensor]:
        part = design[rows]
        return (part.T @ excess[rows]).double(), (part.T @ (weights[rows, None] * part)).double()

    def prior(ridge: float) -> Tensor:
        return torch.where(torch.arange(design.shape[1]) <= unpenalised, _TREATMENT_RIDGE, ridge)

    gradients, curvatures = map(torch.stack, zip(*map(moments, held_out), strict=True))
    all_gradient, all_curvature = moments(torch.ones_like(held_out[0]))

    def held_out_loss(ridge: float) -> float:
        steps = torch.linalg.solve(
            all_curvature - curvatures + prior(ridge).diag(), all_gradient - gradients
        )
        return float((steps * ((curvatures @ steps[..., None])[..., 0] / 2 - gradients)).sum())

    best = prior(min(_RIDGES, key=held_out_loss))
    return torch.stack([_maximise(exposure.take(~rows), design[~rows], best) for rows in held_out])


class _Likelihood(Objective):
    def __init__(
        self,
        network: Network,
        exposure: Exposure,
        features: Tensor,
        unpenalised: int,
        device: torch.device,
    ) -> None:
        self._network, self._unpenalised = network, unpenalised
        self._exposure, self._features = exposure.to(device), features.to(device)
        self._penalty = _SPARSITY / len(features) ** 0.5

    def score(self, weights: Tensor, rows: Tensor) -> Tensor:
        outputs = self._network.with_weights(weights)(self._features[rows])
        return self._exposure.take(rows).log_loss(outputs[:, 0])

    def loss(self, weights: Tensor, rows: Tensor, *drawn: Tensor) -> Tensor:
        sparsity = self._network.with_weights(weights).input_norms()[:, self._unpenalised :].sum()
        return self.score(weights, rows).mean(1).sum().add(sparsity, alpha=self._penalty)
