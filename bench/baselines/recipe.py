"""Frengression as its paper trains it, on the networks and the loss of the engression package."""

from collections.abc import Callable
from typing import Any

import torch
from engression.loss_func import energy_loss_two_sample
from engression.models import StoNet
from torch import Tensor

from bench.baselines.answering import MOST_LEVELS, Columns, answer_for

_RATE = 1e-4
_PAST_EPOCHS, _OUTCOME_EPOCHS = 3000, 1000
_MARGIN_DRAWS = 100_000


def _network(inputs: int, outputs: int, noise: int) -> Any:
    return StoNet(inputs, outputs, 3, hidden_dim=100, noise_dim=noise, noise_all_layer=False)


def _score(real: Tensor, draw: Callable[[], Tensor]) -> Tensor:
    loss: Tensor = energy_loss_two_sample(real, draw(), draw(), verbose=False)
    return loss


def _descend(networks: list[Any], loss: Callable[[], Tensor], epochs: int) -> None:
    """Adam on the whole table at each step."""
    optimiser = torch.optim.Adam([p for each in networks for p in each.parameters()], _RATE)
    for _ in range(epochs):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()


class Recipe:
    """The table's first column is the treatment and its last the outcome. All are standardised."""

    def load(self, rows: Columns, seed: int) -> None:
        torch.manual_seed(seed)
        self._names, self._real = list(rows), torch.tensor(list(rows.values())).float().T
        self._centre, self._spread = self._real.mean(0), self._real.std(0).clamp(min=1e-9)
        standard = (self._real - self._centre) / self._spread
        self._past, self._y = standard[:, :-1].contiguous(), standard[:, -1:].contiguous()
        width = self._past.shape[1]
        self._g, self._f, self._h = (
            _network(0, width, width),
            _network(2, 1, 0),
            _network(width, 1, 1),
        )

    def fit_past(self) -> None:
        def loss() -> Tensor:
            return _score(self._past, lambda: self._g(len(self._past)))

        _descend([self._g], loss, _PAST_EPOCHS)

    def fit_outcome(self) -> None:
        x, z = self._past[:, :1], self._past[:, 1:]

        def unconfounded_eta() -> Any:
            return self._h(torch.cat([x, z[torch.randperm(len(z))]], 1))

        def loss() -> Tensor:
            conditional = _score(self._y, lambda: self._outcome(self._past))
            return conditional + _score(torch.randn_like(self._y), unconfounded_eta)

        _descend([self._f, self._h], loss, _OUTCOME_EPOCHS)

    def _outcome(self, past: Tensor) -> Any:
        return self._f(torch.cat([past[:, :1], self._h(past)], 1))

    @torch.no_grad()
    def means(self, doses: list[float]) -> list[float]:
        eta = torch.randn(_MARGIN_DRAWS, 1)
        standard = (torch.tensor(doses) - self._centre[0]) / self._spread[0]
        drawn = [self._f(torch.cat([x.expand_as(eta), eta], 1)).mean() for x in standard]
        return (torch.stack(drawn) * self._spread[-1] + self._centre[-1]).tolist()

    @torch.no_grad()
    def draw(self, n: int, batch: int) -> None:
        """Bare tensors, which are neither decoded nor kept."""
        for _ in range(n // batch):
            self._outcome(self._g(batch))

    def curve(self, rows: Columns, seed: int, doses: list[float]) -> list[float]:
        self.load(rows, seed)
        self.fit_outcome()
        return self.means(doses)

    def synthesise(self, rows: Columns, seed: int, n: int) -> Columns:
        self.load(rows, seed)
        self.fit_past()
        self.fit_outcome()
        with torch.no_grad():
            past = self._g(n)
            made = torch.cat([past, self._outcome(past)], 1) * self._spread + self._centre
        return {
            name: _like(real, values).tolist()
            for name, real, values in zip(self._names, self._real.T, made.T, strict=True)
        }


def _like(real: Tensor, values: Tensor) -> Tensor:
    """Levels, whole numbers and bounds are restored, or any classifier would win on those alone."""
    levels: Tensor = real.unique()
    if len(levels) <= MOST_LEVELS:
        return levels[(values[:, None] - levels).abs().argmin(1)]
    values = values.clamp(levels[0], levels[-1])
    return values.round() if real.equal(real.round()) else values


if __name__ == "__main__":
    answer_for(Recipe())
