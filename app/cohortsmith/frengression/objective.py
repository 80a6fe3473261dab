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
from cohortsmith.frengression.numerics.narrowing import Narrowed, NarrowedInputs
from cohortsmith.frengression.numerics.optimiser import Session, rows_of, train
from cohortsmith.frengression.numerics.spline import Spline
from cohortsmith.frengression.outcome.association import association_at
from cohortsmith.frengression.outcome.conditional import Law, Outcome
from cohortsmith.frengression.outcome.start import Start

CALIBRATION_WEIGHT = 1.0  # the paper's
# Adam's, for few rows and for many. With few, the best comes early and long steps would pass it.
_RATES, _FEW_ROWS = (0.01, 0.02), 1000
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
    rate = min(_RATES[1], _RATES[0] * max(1, len(start.latent) / _FEW_ROWS) ** 0.5)
    outcome = _with_weights(
        outcome, train(weights, trainable, objective, ~held_out, held_out, rate, session)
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
        table = torch.cat([each.for_association()[0] for each in (inputs, *intervened)])
        self._for_association = NarrowedInputs(narrowed, table, len(narrowed.columns), device)
        self._pairs = (len(table) - len(latent)) // 2
        self._thresholds = response.thresholds.to(device) if response.levels is not None else None
        self._unpenalised = inputs.unpenalised
        self._penalty = _SPARSITY / len(latent) ** 0.5
        self._unit = max(start.residual_spread, 0.02) / 2
        if response.levels is not None:
            below = normal.cdf(response.thresholds)
            self._unit = float((below * (1 - below)).sum()) * 2

    def score(self, weights: Tensor, rows: Tensor) -> Tensor:
        outcome = _with_weights(self._start, weights)
        probabilities = (torch.arange(_DRAWS, device=weights.device)[None, :, None] + 0.5) / _DRAWS
        xi = normal.quantile(probabilities)
        return self.energy_score(outcome, rows, self._h(outcome, rows), probabilities, xi)

    def draw(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Pairs for calibration; ξ's probabilities and ξ for the energy score; and ξ for pairs."""
        (steps, members, batch), generator = rows.shape, self._session.generator
        picks = torch.randint(self._pairs, (steps, 1, batch // 4), generator=generator)
        pairs = torch.cat([picks, picks + self._pairs], 2) + len(self._latent)
        # One probability from each of equal strata.
        uniform = torch.rand(steps, members + 2, _DRAWS, 1, generator=generator)
        probabilities = (torch.arange(_DRAWS)[:, None] + uniform) / _DRAWS
        xi, of_pairs = normal.quantile(probabilities).split([members, 2], 1)
        of_pairs = of_pairs.transpose(1, 3).repeat_interleave(picks.shape[2], 3)
        return pairs.expand(-1, members, -1), probabilities[:, :members], xi, of_pairs

    def loss(self, weights: Tensor, rows: Tensor, *drawn: Tensor) -> Tensor:
        outcome, (pairs, probabilities, xi, of_pairs) = _with_weights(self._start, weights), drawn
        # One call of h serves both terms.
        real, intervened = self._h(outcome, torch.cat([rows, pairs], 1)).split(rows.shape[1])
        energy = self.energy_score(outcome, rows, real, probabilities, xi).mean(1).sum()
        sparsity = outcome.association.input_norms()[:, self._unpenalised :].sum()
        loss = energy.add(calibration_term(intervened(of_pairs)), alpha=CALIBRATION_WEIGHT)
        return loss.add(sparsity, alpha=self._penalty)

    def _h(self, outcome: Outcome, rows: Tensor) -> Spline:
        """Inputs that a member screened out add only fixed linear terms."""
        inputs, shifts = self._for_association.at(rows)
        h = association_at(outcome.association, inputs)
        return h if shifts is None else h.shifted(shifts[:, None])

    def energy_score(
        self, outcome: Outcome, rows: Tensor, h: Spline, probabilities: Tensor, xi: Tensor
    ) -> Tensor:
        """[members, batch], from ξ and its `probabilities` [members or 1, draws, 1]."""
        law = Law(outcome.response, outcome.margin.at(rows_of(self._for_margin, rows)), h)
        observed = self._latent.take(rows)[:, None]
        if self._thresholds is not None:
            # For levels, the energy score is the sum of the Brier scores at the thresholds.
            above = (observed > self._thresholds).float()
            return (normal.cdf(-law.xi_at(self._thresholds)) - above).square().sum(1) / self._unit
        # Draws increase with xi, so E|Y - y| - E|Y - Y'| / 2 is twice the mean pinball loss.
        error = observed.clamp(*self._limits) - law.latents(xi).clamp(*self._limits)
        pinball = error * (probabilities - (error < 0).float())
        return pinball.sum(1) * (2 / _DRAWS / self._unit)


def calibration_term(eta: Tensor) -> Tensor:
    """Its energy score against the standard normal. Rows are each pair's first, then its second."""
    first, second = eta.chunk(2, 2)
    apart = (first[:, :, None] - second[:, None]).abs().mean()
    return len(eta) * normal.mean_distance(eta).mean().sub(apart, alpha=0.5)
