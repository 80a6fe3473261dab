"""A chain of conditionals: each variable is drawn given a context and those before it.

Covariates, treatments and the missingness of outcomes are each one chain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from cohortsmith.frengression import heads, normal
from cohortsmith.frengression.network import Network
from cohortsmith.frengression.noise import Noise, by_member
from cohortsmith.frengression.variable import Variable

_LATENT_LIMIT = 5.0


@dataclass(frozen=True)
class Link:
    """One conditional: a variable's state, or its place on its scale.

    It reads the first `start` inputs, and its own answer fills those up to `stop`.
    """

    variable: int
    is_state: bool
    start: int
    stop: int


def lay_out(variables: Sequence[Variable], context: int) -> list[Link]:
    links: list[Link] = []
    start = context
    for index, variable in enumerate(variables):
        state_width = variable.states if variable.states > 2 else variable.states - 1
        for is_state, width in ((True, state_width), (False, int(variable.scale is not None))):
            if width:
                links.append(Link(index, is_state, start, start + width))
                start += width
    return links


def encode(variable: Variable, values: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """States and latents of given values. Tied values are spread over their stretch."""
    state = variable.state_of(values)
    if variable.scale is None:
        return state, torch.zeros(len(values))
    latent = normal.between(*variable.scale.encode(values.nan_to_num(0.0)), uniform)
    return state, _on_scale(variable, state, latent.float())


def _on_scale(variable: Variable, state: Tensor, latent: Tensor) -> Tensor:
    """The latent as later links see it: bounded, and zero where the value is an atom."""
    latent = latent.clamp(-_LATENT_LIMIT, _LATENT_LIMIT)
    return latent * (state == len(variable.atoms)) if len(variable.atoms) else latent


@dataclass(frozen=True)
class Draw:
    """`values` [rows, variables], and the `inputs` [rows, width] that the links saw."""

    values: Tensor
    inputs: Tensor

    def take(self, rows: Tensor | slice) -> "Draw":
        return Draw(self.values[rows], self.inputs[rows])


@dataclass(frozen=True)
class Chain:
    """The network has one unit for each member and link, members first."""

    variables: tuple[Variable, ...]
    context: int
    members: int
    network: Network

    @cached_property
    def links(self) -> list[Link]:
        return lay_out(self.variables, self.context)

    @cached_property
    def _link_networks(self) -> dict[Link, Network]:
        count, weights = len(self.links), self.network.weights
        return {
            link: self.network.with_weights(weights[i::count]) for i, link in enumerate(self.links)
        }

    def member(self, index: int) -> "Chain":
        weights = self.network.weights.unflatten(0, (self.members, -1))[index]
        return replace(self, members=1, network=self.network.with_weights(weights))

    def predict(self, link: Link, inputs: Tensor) -> Tensor:
        """[members, outputs, rows] from inputs [members or 1, rows, width]."""
        outputs = self._link_networks[link](inputs[..., : link.start])
        return outputs[:, : self.variables[link.variable].states] if link.is_state else outputs

    def draw(
        self,
        context: Tensor,
        noise: Noise,
        *,
        forced: Mapping[int, Tensor] | None = None,
        observed: Mapping[int, float] | None = None,
        shared: tuple[Draw, int] | None = None,
    ) -> Draw:
        """One draw for each row of `context`, each from a random member.

        `forced` sets variables by intervention, so earlier ones keep their law. `observed`
        conditions on values, so earlier ones are resampled; it needs an empty context.
        `shared` copies the first so many variables from another draw.
        """
        rows, count, observed = len(context), len(self.variables), observed or {}
        given = {
            k: torch.full((rows,), value, dtype=torch.float64) for k, value in observed.items()
        }
        given.update(forced or {})
        inputs = torch.empty(self.network.sizes[0], rows)
        inputs[: self.context] = context.T
        values = torch.empty(count, rows, dtype=torch.float64)
        source, copied = shared or (None, 0)
        if source is not None:
            inputs.copy_(source.inputs.T)
            values.copy_(source.values.T)
        # Latents come first: the leading columns of even noise are the most even.
        uniform = noise.uniform("chain", 3 * count).view(3, count, rows)
        order = noise.order("members") if self.members > 1 else None

        def outputs(link: Link) -> Tensor:
            seen = inputs[: link.start].T
            if order is None:
                return self.predict(link, seen[None])[0]
            return by_member(lambda dealt: self.predict(link, seen[dealt]), self.members, order)

        for index in range(copied, count):
            variable = self.variables[index]
            links = [link for link in self.links if link.variable == index]
            if index in given:
                state, latent = encode(variable, given[index], uniform[0, index])
            else:
                state, latent = torch.zeros(rows, dtype=torch.long), torch.zeros(rows)
            for link in links:
                if index not in given and link.is_state:
                    state = heads.pick(outputs(link), uniform[1, index])
                elif index not in given:
                    standard = normal.quantile(uniform[0, index])
                    latent = heads.mixture_draw(outputs(link), uniform[2, index], standard)
                    latent = _on_scale(variable, state, latent)
                answer = variable.indicators(state).T if link.is_state else latent
                inputs[link.start : link.stop] = answer
            values[index] = given[index] if index in given else variable.decode(state, latent)
            if index in observed and any(earlier not in observed for earlier in range(index)):
                scores = [
                    _log_ratio(link, outputs(link), variable, state, latent) for link in links
                ]
                cumulative = sum(scores, torch.zeros(rows)).double().softmax(0).cumsum(0)
                kept = torch.searchsorted(cumulative, uniform[2, index].double()).clamp(
                    max=rows - 1
                )
                inputs, values = inputs[:, kept], values[:, kept]
        return Draw(values.T, inputs.T)


def _log_ratio(
    link: Link, outputs: Tensor, variable: Variable, state: Tensor, latent: Tensor
) -> Tensor:
    """How much likelier each row makes the observed value, up to a constant."""
    if link.is_state:
        return outputs.log_softmax(0).gather(0, state[None])[0]
    ratio = heads.mixture_log_density(outputs, latent) + latent.square() / 2
    return ratio * (state == len(variable.atoms))
