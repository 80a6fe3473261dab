"""The objective for f and h (section 2.4): the energy score of Y, plus the calibration term.

    L(f, h) = E[|Y - f(X, η)| - |f(X, η) - f(X, η')| / 2] + E[|N - ζ| - |ζ - ζ'| / 2]

η and η' are draws of h at a subject's own (Z, X). ζ and ζ' are draws of h with Z from g under
do(X), and N is standard normal. g is fitted apart, by the log score: see past/training.py.
"""

from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.numerics.narrowing import Narrowed
from cohortsmith.frengression.numerics.network import Network
from cohortsmith.frengression.numerics.optimiser import Session, rows_of, train
from cohortsmith.frengression.numerics.spline import Spline
from cohortsmith.frengression.outcome.association import association_at
from cohortsmith.frengression.outcome.conditional import Law, Outcome
from cohortsmith.frengression.outcome.start import Start

CALIBRATION_WEIGHT = 1.0  # the paper's
_RATE = 0.01  # Adam's; half of g's, since the energy score's gradients are sampled
_DRAWS = 6  # the paper's m; stratified, so few are needed
_SPARSITY = 0.2  # a group lasso, over the root of the rows, against inputs that are noise


def minimise_objective(
    start: Start,
    inputs: Inputs,
    intervened: tuple[Inputs, Inputs],
    held_out: Tensor,
    session: Session,
) -> Outcome:
    """`intervened` pairs real treatments with two independent draws of covariates from g."""
    may_move = start.outcome.association.with_weights(start.trainable)
    read = may_move.parts[0][:, :, 0].index_fill(1, torch.arange(inputs.unpenalised), 1.0)
    narrowed = Narrowed.to(start.outcome.association, read)
    objective = FrengressionObjective(start, inputs, intervened, session, narrowed)
    outcome = replace(start.outcome, association=narrowed.network())
    weights = torch.cat([outcome.margin.weights, outcome.association.weights], 1)
    of_association = replace(narrowed, whole=may_move).network().weights
    trainable = torch.cat([torch.ones_like(outcome.margin.weights), of_association], 1)
    outcome = _with_weights(
        outcome, train(weights, trainable, objective, ~held_out, held_out, _RATE, session)
    )
    return replace(outcome, association=narrowed.widen(outcome.association))


def _with_weights(outcome: Outcome, weights: Tensor) -> Outcome:
    size = outcome.margin.weights.shape[1]
    of_margin, of_association = weights.split([size, weights.shape[1] - size], 1)
    return replace(
        outcome,
        margin=outcome.margin.with_weights(of_margin),
        association=outcome.association.with_weights(of_association),
    )


class _Association:
    """h at rows of `features`. Inputs that a member screened out add only fixed linear terms."""

    def __init__(self, features: Tensor, narrowed: Narrowed, device: torch.device) -> None:
        self._cut = None
        if narrowed.columns.shape[1] < features.shape[1]:
            shifts = narrowed.other_slopes() @ features.T
            read, columns = narrowed.columns.unique(return_inverse=True)
            features, self._cut = (
                features[:, read],
                (columns[:, None].to(device), shifts.to(device)),
            )
        self._features = features.contiguous().to(device)

    def at(self, network: Network, rows: Tensor) -> Spline:
        """`rows` is [members or 1, batch]."""
        if self._cut is None:
            return association_at(network, rows_of(self._features, rows))
        columns, shifts = self._cut
        own = self._features.take(rows[..., None] * self._features.shape[1] + columns)
        shift = shifts.gather(1, rows.expand(len(shifts), -1))
        return association_at(network, own).shifted(shift[:, None])


class FrengressionObjective:
    """In units of the starting model's score, so that one rate and one penalty suit any data."""

    def __init__(
        self,
        start: Start,
        inputs: Inputs,
        intervened: tuple[Inputs, Inputs],
        session: Session,
        narrowed: Narrowed,
    ) -> None:
        device, response, latent = session.device, start.outcome.response, start.latent
        self._session = session
        self._start = replace(start.outcome, association=narrowed.network())
        self._limits = response.censoring_points
        self._latent = latent.to(device)
        self._for_margin = inputs.for_margin()[0].to(device)
        self._real = _Association(inputs.for_association()[0], narrowed, device)
        pairs = torch.cat([each.for_association()[0] for each in intervened])
        self._intervened, self._pairs = _Association(pairs, narrowed, device), len(pairs) // 2
        self._thresholds = response.thresholds.to(device) if response.levels is not None else None
        self._unpenalised = inputs.unpenalised
        self._penalty = _SPARSITY / len(latent) ** 0.5
        self._unit = max(start.residual_spread, 0.02) / 2
        if response.levels is not None:
            below = normal.cdf(response.thresholds)
            self._unit = float((below * (1 - below)).sum()) * 2

    def score(self, weights: Tensor, rows: Tensor) -> Tensor:
        probabilities = (torch.arange(_DRAWS, device=weights.device) + 0.5) / _DRAWS
        return self.energy_score(
            _with_weights(self._start, weights), rows, probabilities[None, :, None]
        )

    def draw(self, rows: Tensor) -> tuple[Tensor, ...]:
        """ξ's probabilities for the energy score; then pairs, and theirs, for calibration."""
        probabilities, count = self._stratified(len(rows)), rows.shape[1] // 4
        picks = torch.randint(self._pairs, (count,), generator=self._session.generator)
        return probabilities, picks, self._stratified(2)

    def loss(self, weights: Tensor, rows: Tensor, *drawn: Tensor) -> Tensor:
        outcome, (probabilities, picks, of_pairs) = _with_weights(self._start, weights), drawn
        energy = self.energy_score(outcome, rows, probabilities).mean(1).sum()
        calibration = self.calibration_term(outcome, picks, of_pairs)
        sparsity = outcome.association.input_norms()[:, self._unpenalised :].sum()
        return (energy + CALIBRATION_WEIGHT * calibration).add(sparsity, alpha=self._penalty)

    def _stratified(self, count: int) -> Tensor:
        """[count, draws, 1]: one probability from each of equal strata."""
        uniform = torch.rand(count, _DRAWS, 1, generator=self._session.generator)
        return (torch.arange(_DRAWS)[:, None] + uniform) / _DRAWS

    def energy_score(self, outcome: Outcome, rows: Tensor, probabilities: Tensor) -> Tensor:
        """[members, batch], with ξ at these `probabilities` [members or 1, draws, 1]."""
        law = Law(
            outcome.response,
            outcome.margin.at(rows_of(self._for_margin, rows)),
            self._real.at(outcome.association, rows),
        )
        observed = self._latent[rows][:, None]
        if self._thresholds is not None:
            # For levels, the energy score is the sum of the Brier scores at the thresholds.
            above = (observed > self._thresholds).float()
            return (normal.cdf(-law.xi_at(self._thresholds)) - above).square().sum(1) / self._unit
        # Draws increase with xi, so E|Y - y| - E|Y - Y'| / 2 is twice the mean pinball loss.
        drawn = law.latents(normal.quantile(probabilities))
        error = observed.clamp(*self._limits) - drawn.clamp(*self._limits)
        return 2 * (error * probabilities + (-error).relu()).mean(1) / self._unit

    def calibration_term(self, outcome: Outcome, picks: Tensor, probabilities: Tensor) -> Tensor:
        """The energy score of eta under intervention against the standard normal."""
        pairs = torch.cat([picks, picks + self._pairs])
        xi = normal.quantile(probabilities).permute(2, 1, 0).repeat_interleave(len(picks), 2)
        eta = self._intervened.at(outcome.association, pairs[None])(xi)
        first, second = eta.chunk(2, 2)
        apart = (first[:, :, None] - second[:, None]).abs().mean((1, 2, 3))
        return (normal.mean_distance(eta).mean((1, 2)) - apart / 2).sum()
