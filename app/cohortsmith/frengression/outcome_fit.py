"""Fits f and h together, by the energy score and the calibration term."""

from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression import normal
from cohortsmith.frengression.linear_start import Start
from cohortsmith.frengression.outcome import Inputs, Law, Outcome
from cohortsmith.frengression.spline import Spline
from cohortsmith.frengression.training import Session, train

CALIBRATION_WEIGHT = 1.0
_RATE = 0.01
_DRAWS = 6
_SPARSITY = 0.2


def fit_outcome(
    start: Start,
    inputs: Inputs,
    intervened: tuple[Inputs, Inputs],
    held_out: Tensor,
    session: Session,
) -> Outcome:
    """`intervened` pairs real treatments with two independent draws of covariates from g."""
    outcome, objective = start.outcome, _EnergyScore(start, inputs, intervened, session)
    weights = torch.cat([outcome.margin.weights, outcome.association.weights], 1)
    trainable = torch.cat([torch.ones_like(outcome.margin.weights), start.trainable], 1)
    return _with_weights(
        outcome, train(weights, trainable, objective, ~held_out, held_out, _RATE, session)
    )


def _with_weights(outcome: Outcome, weights: Tensor) -> Outcome:
    size = outcome.margin.weights.shape[1]
    of_margin, of_association = weights.split([size, weights.shape[1] - size], 1)
    return replace(
        outcome,
        margin=outcome.margin.with_weights(of_margin),
        association=outcome.association.with_weights(of_association),
    )


class _EnergyScore:
    """In units of the starting model's score, so that one rate and one penalty suit any data."""

    def __init__(
        self, start: Start, inputs: Inputs, intervened: tuple[Inputs, Inputs], session: Session
    ) -> None:
        device, response, latent = session.device, start.outcome.response, start.latent
        self._start, self._session = start.outcome, session
        self._limits = response.censoring_points
        self._latent = latent.to(device)
        self._for_margin = inputs.for_margin()[0].to(device)
        self._for_association = inputs.for_association()[0].to(device)
        self._pairs = torch.stack([each.for_association()[0] for each in intervened]).to(device)
        self._thresholds = response.thresholds.to(device) if response.levels is not None else None
        self._leading = inputs.leading
        self._penalty = _SPARSITY / len(latent) ** 0.5
        self._unit = max(start.residual_spread, 0.02) / 2
        if response.levels is not None:
            below = normal.cdf(response.thresholds)
            self._unit = float((below * (1 - below)).sum()) * 2

    def score(self, weights: Tensor, rows: Tensor) -> Tensor:
        probabilities = (torch.arange(_DRAWS, device=weights.device) + 0.5) / _DRAWS
        return self._energy(_with_weights(self._start, weights), rows, probabilities[None, :, None])

    def loss(self, weights: Tensor, rows: Tensor) -> Tensor:
        outcome = _with_weights(self._start, weights)
        energy = self._energy(outcome, rows, self._stratified(len(rows))).mean(1).sum()
        calibration = self._calibration(outcome, rows.shape[1] // 4)
        sparsity = outcome.association.input_norms()[:, self._leading :].sum()
        return (energy + CALIBRATION_WEIGHT * calibration).add(sparsity, alpha=self._penalty)

    def _stratified(self, count: int) -> Tensor:
        """[count, draws, 1]: one probability from each of equal strata."""
        uniform = torch.rand(count, _DRAWS, 1, generator=self._session.generator)
        return ((torch.arange(_DRAWS)[:, None] + uniform) / _DRAWS).to(self._session.device)

    def _energy(self, outcome: Outcome, rows: Tensor, probabilities: Tensor) -> Tensor:
        law = Law(
            outcome.response,
            outcome.margin.at(self._for_margin[rows]),
            Spline.from_outputs(outcome.association(self._for_association[rows])),
        )
        observed = self._latent[rows][:, None]
        if self._thresholds is not None:
            # For levels, the energy score is the sum of the Brier scores at the thresholds.
            above = (observed > self._thresholds).float()
            return (law.exceedance() - above).square().sum(1) / self._unit
        # Draws increase with xi, so E|Y - y| - E|Y - Y'| / 2 is twice the mean pinball loss.
        drawn = law.latents(normal.quantile(probabilities))
        error = observed.clamp(*self._limits) - drawn.clamp(*self._limits)
        return 2 * (error * probabilities + (-error).relu()).mean(1) / self._unit

    def _calibration(self, outcome: Outcome, count: int) -> Tensor:
        """The energy score of eta under intervention against the standard normal."""
        picks = torch.randint(self._pairs.shape[1], (count,), generator=self._session.generator)
        pairs = self._pairs[:, picks.to(self._session.device)].flatten(0, 1)
        xi = normal.quantile(self._stratified(2)).permute(2, 1, 0).repeat_interleave(count, 2)
        eta = Spline.from_outputs(outcome.association(pairs[None]))(xi)
        first, second = eta.chunk(2, 2)
        apart = (first[:, :, None] - second[:, None]).abs().mean((1, 2, 3))
        return (normal.mean_distance(eta).mean((1, 2)) - apart / 2).sum()
