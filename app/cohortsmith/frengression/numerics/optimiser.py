"""Gradient descent that stops by itself, and keeps each unit at its own best."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor
from torch.optim.adam import adam

_CHECK_EVERY = 20  # steps, so that validation is a small part of the time
_AVERAGING = 0.08  # remembers about one round of steps
# Rounds without a gain: before the first gain, at the first rate, and at lower ones, where the
# average is steadier. Few held-out rows take longer to show a gain.
_PATIENCE, _PATIENCE_WITH_FEW = (6, 4, 2), (6, 6, 3)
_FEW_HELD_OUT = 500
_TUNING_PATIENCE = 3
_RATE_CUTS = 2  # by then the averaging has removed the optimiser's noise
_WORTH_TUNING = 0.25  # of what chance alone would gain
_UNIT_ROWS = 11 * 1024  # in a step, over all units: large enough to hide torch's overhead
_SCORED_AT_ONCE = 1024  # bounds memory


@dataclass(frozen=True)
class Session:
    """What every stage of one fit shares. Randomness is drawn on the CPU for any device."""

    generator: torch.Generator
    device: torch.device
    max_steps: int
    report: Callable[[float], None]

    def stage(self, start: float, stop: float) -> "Session":
        """The same session, with its progress mapped into a part of this one's."""
        return replace(self, report=lambda done: self.report(start + done * (stop - start)))


class Objective(Protocol):
    """Holds its data on the session's device."""

    def score(self, weights: Tensor, rows: Tensor) -> Tensor:
        """A proper score [units, batch] of the rows [members, batch]. Lower is better."""

    def draw(self, rows: Tensor) -> tuple[Tensor, ...]:
        """On the CPU, what else `loss` needs for rows [steps, members, batch], with steps first."""
        return ()

    def loss(self, weights: Tensor, rows: Tensor, *drawn: Tensor) -> Tensor:
        """What a step descends, summed over units: the score and any penalties."""


def train(
    weights: Tensor,
    trainable: Tensor,
    objective: Objective,
    training: Tensor,
    validation: Tensor,
    rate: float,
    session: Session,
) -> Tensor:
    """Descends on the rows `training`, and returns the weights that do best on `validation`.

    `weights` and the mask `trainable` are [units, size]; both sets of rows are [members, rows].
    What is scored and kept is a running average, which is free of most optimiser noise.
    """
    descent = _Descent(weights, trainable, objective, training, session)
    validate = _Validation(objective, validation, 8 * descent.most_rows, session)
    best, best_score = descent.average.clone(), validate(descent.average)
    # Gains smaller than this are within what a held-out sample of this size gives by chance.
    margin = 0.25 / validate.rows
    record = best_score.view(len(validation), -1).mean(0)
    patience = _PATIENCE_WITH_FEW if validate.rows < _FEW_HELD_OUT else _PATIENCE
    stalls = cuts = 0
    gained = False
    while descent.advance(rate / 3**cuts):
        score = validate(descent.average)
        better = score < best_score - margin
        best = torch.where(better[:, None], descent.average, best)
        best_score = torch.where(better, score, best_score)
        # Some member always gains by chance, so progress is that of their mean.
        pooled = score.view(len(validation), -1).mean(0)
        gains = torch.where(pooled < record - margin, record - pooled, 0.0)
        record = record - gains
        stalls, gained = (0, True) if gains.mean() > margin else (stalls + 1, gained)
        if stalls >= patience[2 if cuts else gained]:
            # A lower rate is worth trying only if this one was still of use.
            if cuts == _RATE_CUTS or not gained:
                break
            stalls, cuts, gained = 0, cuts + 1, False
    session.report(1.0)
    return best.cpu()


def fine_tune(
    weights: Tensor,
    trainable: Tensor,
    objective: Objective,
    rows: Tensor,
    rate: float,
    session: Session,
) -> Tensor:
    """Descends with nothing held out, for weights too few to overfit. Shapes are as for `train`.

    A free weight gains about half a nat on its own rows by chance. This stops when a round gains
    much less than chance would in all.
    """
    descent = _Descent(weights, trainable, objective, rows, session)
    validate = _Validation(objective, rows, 8 * descent.most_rows, session)
    best, best_score = descent.average.clone(), validate(descent.average)
    by_chance = trainable.sum(1).to(session.device) / (2 * validate.rows)
    stalls = 0
    while stalls < _TUNING_PATIENCE and descent.advance(rate / 2**stalls):
        score = validate(descent.average)
        worthwhile = bool((best_score - score > _WORTH_TUNING * by_chance).any())
        best = torch.where((score < best_score)[:, None], descent.average, best)
        best_score = torch.where(score < best_score, score, best_score)
        stalls = 0 if worthwhile else stalls + 1
    session.report(1.0)
    return best.cpu()


class _Descent:
    """Adam on random batches, and a running `average` of its weights."""

    def __init__(
        self,
        weights: Tensor,
        trainable: Tensor,
        objective: Objective,
        training: Tensor,
        session: Session,
    ) -> None:
        # Many units at once take fewer rows each, so that a step costs about the same.
        self.most_rows = max(128, _UNIT_ROWS // len(weights))
        self._batches = _Batches(training, self.most_rows, session)
        self._live = weights.to(session.device).clone().requires_grad_()
        self._trainable = trainable.to(session.device)
        self._optimiser = _Adam(self._live.detach())
        self._objective, self._session, self._steps = objective, session, 0
        self.average = self._live.detach().clone()

    def advance(self, rate: float) -> bool:
        """One round of steps, unless the session allows no more."""
        if self._steps + _CHECK_EVERY > self._session.max_steps:
            return False
        for drawn in self._draw_round():
            self._steps += 1
            loss = self._objective.loss(self._live, *drawn)
            (gradient,) = torch.autograd.grad(loss, self._live)
            warm_up = min(1.0, self._steps / (2 * _CHECK_EVERY))
            self._optimiser.step(
                gradient.nan_to_num_(0.0, 0.0, 0.0).mul_(self._trainable), rate * warm_up
            )
            self.average.lerp_(self._live.detach(), _AVERAGING)
        # The end is not known in advance, so progress slows as it nears 1.
        self._session.report(1 - math.exp(-self._steps / 400))
        return True

    def _draw_round(self) -> Iterator[tuple[Tensor, ...]]:
        """Each step's rows and random numbers, sent together: a copy to a GPU waits for it."""
        rows = self._batches.draw(_CHECK_EVERY)
        parts = [part.to(self._session.device) for part in (rows, *self._objective.draw(rows))]
        return zip(*parts, strict=True)


def rows_of(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows]`, several times as fast."""
    return table.index_select(0, rows.flatten()).view(*rows.shape, *table.shape[1:])


def listed_rows(chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Each member's row numbers, padded to one length, and how many of them are its own."""
    counts = chosen.sum(1)
    return (~chosen).byte().argsort(dim=1, stable=True)[:, : int(counts.max())], counts


class _Adam:
    """Torch's fused step alone: its optimiser classes take seconds to import the compiler."""

    def __init__(self, weights: Tensor) -> None:
        self._weights = weights
        self._moments = [torch.zeros_like(weights)], [torch.zeros_like(weights)]
        self._steps = [weights.new_zeros(())]

    def step(self, gradient: Tensor, rate: float) -> None:
        adam(
            [self._weights],
            [gradient],
            *self._moments,
            [],
            self._steps,
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.99,
            lr=rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )


class _Batches:
    def __init__(self, training: Tensor, most: int, session: Session) -> None:
        self._rows, self._counts = listed_rows(training)
        self._session = session
        rows = int(self._counts.max())
        self._size = min(most, min(1024, max(128, rows // 32)) * (2 if len(training) == 1 else 1))

    def draw(self, steps: int) -> Tensor:
        """[steps, members, batch]."""
        shape = (steps, len(self._rows), self._size)
        uniform = torch.rand(shape, generator=self._session.generator, dtype=torch.float64)
        picks = (uniform * self._counts[:, None]).long()
        return self._rows.expand(steps, -1, -1).gather(2, picks)


class _Validation:
    """The mean held-out score of each unit."""

    def __init__(self, objective: Objective, held_out: Tensor, most: int, session: Session) -> None:
        shuffled = torch.randperm(held_out.shape[1], generator=session.generator)
        rows, counts = listed_rows(held_out[:, shuffled])
        rows = shuffled[rows[:, : min(most, 8192)]]
        own = (torch.arange(rows.shape[1]) < counts[:, None]).float()
        self.rows = max(1, rows.shape[1])
        self._objective = objective
        self._rows = rows.to(session.device)
        self._shares = (own / own.sum(1, keepdim=True).clamp(min=1)).to(session.device)

    @torch.no_grad()
    def __call__(self, weights: Tensor) -> Tensor:
        total = weights.new_zeros(len(weights))
        parts = (each.split(_SCORED_AT_ONCE, 1) for each in (self._rows, self._shares))
        for rows, shares in zip(*parts, strict=True):
            scores = self._objective.score(weights, rows).unflatten(0, (len(rows), -1))
            total += (scores * shares[:, None]).sum(2).flatten()
        return total
