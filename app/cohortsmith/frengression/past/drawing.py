"""Draws rows from a chain."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.past import heads
from cohortsmith.frengression.past.keeping import Keeper
from cohortsmith.frengression.past.links import Draw, Link, encode, log_ratio, on_scale
from cohortsmith.frengression.simulation.noise import Noise, split_among_members, take_rows

if TYPE_CHECKING:
    from cohortsmith.frengression.past.chain import Chain

_ATTEMPTS = 6  # at a whole row, where no one variable could be drawn so as to keep the rules
_ROWS_AN_ATTEMPT = 512  # so few cost hardly more than one, so each row gets several tries
_MOST_TRIES = 64


class NoRowKeepsRulesError(Exception):
    """The values that were conditioned on leave no way to keep the rules."""


@dataclass(frozen=True)
class Conditions:
    """What a draw is given. See `Chain.draw`. `adjust` may change a state's logits."""

    context: Tensor | None = None
    origins: Tensor | None = None
    forced: Mapping[int, Tensor] = field(default_factory=dict)
    observed: Mapping[int, float] = field(default_factory=dict)
    shared: tuple[Draw, int] | None = None
    visit: int = 0
    by_member: bool = False
    adjust: Callable[[Link, Tensor], Tensor] = lambda link, logits: logits

    def take(self, rows: Tensor) -> "Conditions":
        return Conditions(
            None if self.context is None else self.context[rows],
            None if self.origins is None else self.origins[rows],
            {k: values[rows] for k, values in self.forced.items()},
            self.observed,
            self.shared and (self.shared[0].take(rows), self.shared[1]),
            self.visit,
        )


def draw_rows(chain: "Chain", noise: Noise, given: Conditions, keeper: Keeper | None) -> Draw:
    draw = _Pass(chain, noise, given, keeper).run()
    if keeper is None or not len(failed := keeper.failed()):
        return draw
    for attempt in range(_ATTEMPTS):
        tries = min(_MOST_TRIES, -(-_ROWS_AN_ATTEMPT // len(failed)))
        rows = failed.repeat(tries)
        own = Noise(noise.seed, noise.block, len(rows), f"{noise.scope}/again {attempt}")
        other = keeper.again(rows, own)
        fresh = _Pass(chain, own, given.take(rows), other).run()
        passed = torch.ones(len(rows), dtype=torch.bool).index_fill(0, other.failed(), False)
        found, first = passed.view(tries, -1).max(0)
        chosen = fresh.take((first * len(failed) + torch.arange(len(failed)))[found])
        draw.values[failed[found]], draw.inputs[failed[found]] = chosen.values, chosen.inputs
        if not len(failed := failed[~found]) or not found.any():
            break
    if len(failed) and given.observed:
        # Rows with no context are interchangeable.
        good = torch.ones(noise.rows, dtype=torch.bool).index_fill(0, failed, False).nonzero()[:, 0]
        if not len(good):
            raise NoRowKeepsRulesError
        stand_ins = good[torch.arange(len(failed)) % len(good)]
        draw.values[failed], draw.inputs[failed] = draw.values[stand_ins], draw.inputs[stand_ins]
    return draw


class _Pass:
    """Once through the variables. `_values` and `_inputs` have a column for each row."""

    def __init__(
        self, chain: "Chain", noise: Noise, given: Conditions, keeper: Keeper | None
    ) -> None:
        self._chain, self._noise, self._given, self._keeper = chain, noise, given, keeper
        rows, count = noise.rows, len(chain.variables)
        self._fixed = {
            k: torch.full((rows,), value, dtype=torch.float64)
            for k, value in given.observed.items()
        }
        self._fixed.update(given.forced)
        self._inputs = torch.empty(chain.network.sizes[0], rows)
        if given.context is not None:
            self._inputs[: chain.context] = given.context.T
        self._values = torch.empty(count, rows, dtype=torch.float64)
        if given.shared:
            self._inputs.copy_(given.shared[0].inputs.T)
            self._values.copy_(given.shared[0].values.T)
        # Latents come first: the first columns of Sobol noise are the most even.
        self._uniform = noise.uniform("chain", 3 * count).view(3, count, rows)
        mixed = chain.members > 1 and not given.by_member
        self._places = split_among_members(noise.order("members"), chain.members) if mixed else None
        self._zeros = torch.zeros(rows, dtype=torch.long), torch.zeros(rows)
        self._anchors = {index: (anchor, grid) for index, anchor, grid in chain.gaps}

    def run(self) -> Draw:
        keeper, observed = self._keeper, self._given.observed
        copied = self._given.shared[1] if self._given.shared else 0
        self._fixed.update(keeper.start() if keeper else {})
        for index in range(len(self._chain.variables)):
            is_free = index >= copied and index not in self._fixed
            if index >= copied:
                state, latent = self._draw(index) if is_free else self._set(index, slice(None))
            if keeper:
                redraw = partial(self._redraw, index) if is_free else None
                self._take(index, keeper.settle(index, self._values[index].clone(), redraw))
            if index in observed and any(earlier not in observed for earlier in range(index)):
                self._resample(index, state, latent)
        return Draw(self._values.T, self._inputs.T)

    @cached_property
    def _normals(self) -> Tensor:
        return normal.quantile(self._uniform[0])

    def _outputs(self, link: Link) -> Tensor:
        chain, places, seen = self._chain, self._places, self._inputs[: link.start].T
        if chain.members == 1:
            return chain.predict(link, seen[None], self._given.visit)[0]
        shares = (take_rows(seen, places[0]) if places else seen).unflatten(0, (chain.members, -1))
        found = chain.predict(link, shares, self._given.visit).transpose(0, 1).flatten(1)
        return take_rows(found.T, places[1]).T if places else found

    def _draw(self, index: int) -> tuple[Tensor, Tensor]:
        variable, uniform = self._chain.variables[index], self._uniform
        state, latent = self._zeros
        for link in self._chain.variable_links[index]:
            if link.is_state:
                state = heads.pick(self._given.adjust(link, self._outputs(link)), uniform[1, index])
            else:
                latent = heads.mixture_draw(
                    self._outputs(link), uniform[2, index], self._normals[index]
                )
                latent = on_scale(variable, state, latent)
            answer = variable.indicators(state).T if link.is_state else latent
            self._inputs[link.start : link.stop] = answer
        self._values[index] = self._moved(index, variable.decode(state, latent), slice(None), 1)
        return state, latent

    def _set(self, index: int, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        """Gives these rows their fixed values, and shows those to later links."""
        variable, values = self._chain.variables[index], self._fixed[index][rows]
        own = self._moved(index, values, rows, -1)
        state, latent = encode(variable, own, self._uniform[0, index, rows])
        for link in self._chain.variable_links[index]:
            answer = variable.indicators(state).T if link.is_state else latent
            self._inputs[link.start : link.stop, rows] = answer
        self._values[index, rows] = values
        return state, latent

    def _moved(self, index: int, values: Tensor, rows: Tensor | slice, sign: int) -> Tensor:
        """From a gap to the value, or back."""
        if index not in self._anchors:
            return values
        (anchor, grid), origins = self._anchors[index], self._given.origins
        if anchor >= len(self._values) and origins is not None:
            return grid.snap(values + sign * origins[rows, anchor - len(self._values)])
        return grid.snap(values + sign * self._values[anchor, rows])

    def _take(self, index: int, settled: Mapping[int, Tensor]) -> None:
        for k, values in settled.items():
            self._fixed[k] = values
            if k <= index:
                same = (values == self._values[k]) | (values.isnan() & self._values[k].isnan())
                if len(changed := (~same).nonzero()[:, 0]):
                    self._set(k, changed)

    def _redraw(self, index: int, rows: Tensor, count: int) -> Tensor:
        """From one member: too few rows need it for their members to matter."""
        chain, variable = self._chain.first_member, self._chain.variables[index]
        noise = Noise(self._noise.seed, self._noise.block, count * len(rows), self._noise.scope)
        uniform, inputs = noise.uniform(f"redraw {index} {count}", 3), self._inputs[:, rows]
        state, latent = torch.zeros(noise.rows, dtype=torch.long), torch.zeros(noise.rows)
        for link in self._chain.variable_links[index]:
            outputs = chain.predict(link, inputs.T[None], self._given.visit)[0].repeat(1, count)
            if link.is_state:
                state = heads.pick(outputs, uniform[1])
                last = torch.full((len(rows),), variable.states - 1)
                inputs[link.start : link.stop] = variable.indicators(last).T
            else:
                latent = heads.mixture_draw(outputs, uniform[2], normal.quantile(uniform[0]))
        drawn = variable.decode(state, on_scale(variable, state, latent)).view(count, -1)
        return self._moved(index, drawn, rows, 1)

    def _resample(self, index: int, state: Tensor, latent: Tensor) -> None:
        """Keeps rows in proportion to how likely they make an observed value."""
        variable, links = self._chain.variables[index], self._chain.variable_links[index]
        scores = [log_ratio(link, self._outputs(link), variable, state, latent) for link in links]
        cumulative = sum(scores, torch.zeros(len(state))).double().softmax(0).cumsum(0)
        kept = torch.searchsorted(cumulative[:-1], self._uniform[2, index].double())
        self._inputs, self._values = self._inputs[:, kept], self._values[:, kept]
        if self._keeper:
            self._keeper.reorder(kept)
            self._fixed = {k: values[kept] for k, values in self._fixed.items()}
