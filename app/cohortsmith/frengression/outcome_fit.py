"""Fits f and h together, by the energy score and the calibration term."""

from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression import normal
from cohortsmith.frengression.margin import linear_margin
from cohortsmith.frengression.network import new_network
from cohortsmith.frengression.outcome import Inputs, Law, Outcome
from cohortsmith.frengression.response import Response
from cohortsmith.frengression.spline import SPLINE_OUTPUTS, Spline
from cohortsmith.frengression.training import Session, train

CALIBRATION_WEIGHT = 0.3
_HIDDEN = (40, 40)
_RATE = 0.01
_DRAWS = 6
_SPARSITY = 0.5
_RIDGES = (0.1, 3.0, 30.0, 300.0, 3000.0, 1e5)


def fit_outcome(
    response: Response,
    values: Tensor,
    inputs: Inputs,
    intervened: Inputs,
    held_out: Tensor,
    session: Session,
    *,
    pre_additive: bool,
) -> Outcome:
    """`intervened` pairs real treatments with two independent draws of covariates from g."""
    ends = response.scale.encode(values)
    latent = normal.between(*ends, torch.rand(len(values), generator=session.generator)).float()
    start, residual = _linear_start(response, latent, inputs, held_out, pre_additive, session)
    objective = _EnergyScore(start, latent, inputs, intervened, residual, session)
    weights = torch.cat([start.margin.weights, start.association.weights], 1)
    return _with_weights(start, train(weights, objective, held_out, _RATE, session))


def _with_weights(outcome: Outcome, weights: Tensor) -> Outcome:
    size = outcome.margin.weights.shape[1]
    of_margin, of_association = weights.split([size, weights.shape[1] - size], 1)
    return replace(
        outcome,
        margin=outcome.margin.with_weights(of_margin),
        association=outcome.association.with_weights(of_association),
    )


def _linear_start(
    response: Response,
    latent: Tensor,
    inputs: Inputs,
    held_out: Tensor,
    pre_additive: bool,
    session: Session,
) -> tuple[Outcome, float]:
    """The best linear normal model, and its residual spread. Treatments are not shrunk."""
    features = inputs.for_association()[0].double()
    design = torch.cat([torch.ones(len(features), 1), features], 1)
    treated = 1 + sum(part.shape[2] for part in inputs.treatments)
    shrunk = (torch.arange(design.shape[1]) >= treated).double()
    target = latent.double()
    grams = torch.stack([design[~rows].T @ design[~rows] for rows in held_out])
    moments = torch.stack([design[~rows].T @ target[~rows] for rows in held_out])

    def squared_errors(coefficients: Tensor, rows: Tensor) -> Tensor:
        return ((coefficients @ design.T - target).square() * rows).sum(1) / rows.sum(1).clamp(
            min=1
        )

    fits = [
        torch.linalg.solve(grams + (ridge * shrunk + 1e-3).diag(), moments) for ridge in _RIDGES
    ]
    coefficients = min(fits, key=lambda fit: float(squared_errors(fit, held_out).mean()))
    noise = squared_errors(coefficients, ~held_out).clamp(min=1e-6)
    explained = coefficients[:, treated:] @ design[:, treated:].T
    total = (explained.var(1) + noise).sqrt() if shrunk.any() else noise.sqrt()

    members = len(held_out)
    modifiers = torch.zeros(members, inputs.modifiers.shape[2])
    margin = linear_margin(
        torch.cat([coefficients[:, 1:treated].float(), modifiers], 1),
        torch.stack([coefficients[:, 0], total.log()], 1).float(),
        pre_additive=pre_additive,
        generator=session.generator,
    )
    sizes = (features.shape[1], *_HIDDEN, SPLINE_OUTPUTS)
    association = new_network(members, sizes, session.generator)
    association.parts[0][:, treated - 1 :, 0] = coefficients[:, treated:] / total[:, None]
    association.parts[-1][:, 0, 1] = (noise.sqrt() / total).log()
    return Outcome(response, margin, association), float(noise.mean().sqrt())


class _EnergyScore:
    """In units of the starting model's score, so that one rate and one penalty suit any data."""

    def __init__(
        self,
        start: Outcome,
        latent: Tensor,
        inputs: Inputs,
        intervened: Inputs,
        residual: float,
        session: Session,
    ) -> None:
        device, response = session.device, start.response
        self._start, self._session = start, session
        self._limits = response.censoring_points
        self._latent = latent.to(device)
        self._for_margin = inputs.for_margin()[0].to(device)
        self._for_association = inputs.for_association()[0].to(device)
        self._pairs = torch.stack(
            [intervened.for_association(z)[0] for z in (intervened.covariates, *intervened.clones)]
        ).to(device)
        self._thresholds = response.thresholds.to(device) if response.levels is not None else None
        self._treated = sum(part.shape[2] for part in inputs.treatments)
        self._penalty = _SPARSITY / len(latent) ** 0.5 / 8
        self._unit = max(residual, 0.02) / 2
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
        sparsity = outcome.association.input_norms()[:, self._treated :].sum()
        return energy + CALIBRATION_WEIGHT * calibration + self._penalty * sparsity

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
        drawn = law.margin(law.association(normal.quantile(probabilities)))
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
