"""A chain of conditionals: each variable is drawn given a context and those before it.

Covariates, treatments, attendance and the missingness of outcomes are each one chain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.numerics.network import Network, new_network
from cohortsmith.frengression.past import heads
from cohortsmith.frengression.simulation.noise import Noise, split_among_members, take_rows

_LATENT_LIMIT = 5.0  # so that one extreme draw cannot derail later links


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
        if isinstance(rows, Tensor) and rows.dtype != torch.bool:
            return Draw(take_rows(self.values, rows), take_rows(self.inputs, rows))
        return Draw(self.values[rows], self.inputs[rows])


@dataclass(frozen=True)
class Chain:
    """The network has one unit for each member and link, members first.

    `offsets` [visits, links, outputs] are added to its outputs. `strength` scales the part of them
    that comes from the context after its first `unpenalised` columns: treatments and time.
    `slopes` [visits, links, k] move a numeric link by the first k inputs, which are treatments.
    """

    variables: tuple[Variable, ...]
    context: int
    members: int
    network: Network
    unpenalised: int = 0
    offsets: Tensor | None = None
    strength: float = 1.0
    slopes: Tensor | None = None

    @staticmethod
    def blank(
        variables: Sequence[Variable],
        context: int,
        members: int,
        hidden: tuple[int, ...],
        unpenalised: int,
    ) -> "Chain":
        """With a network of the right shape that has no units yet."""
        links = lay_out(variables, context)
        outputs = max([heads.MIXTURE_OUTPUTS, *(variable.states for variable in variables)])
        sizes = (links[-1].stop if links else context, *hidden, outputs)
        network = new_network(0, sizes, torch.Generator())
        return Chain(tuple(variables), context, members, network, unpenalised)

    @cached_property
    def links(self) -> list[Link]:
        return lay_out(self.variables, self.context)

    @cached_property
    def _variable_links(self) -> list[list[Link]]:
        return [[k for k in self.links if k.variable == i] for i in range(len(self.variables))]

    @cached_property
    def _link_networks(self) -> dict[Link, Network]:
        count, weights = len(self.links), self.network.weights
        return {
            link: self.network.with_weights(weights[i::count]) for i, link in enumerate(self.links)
        }

    def member(self, index: int) -> "Chain":
        weights = self.network.weights.unflatten(0, (self.members, -1))[index]
        return replace(self, members=1, network=self.network.with_weights(weights))

    def biases(self, position: int) -> Tensor:
        """A view [members, outputs] of one link's output biases; for a state, just its logits."""
        link = self.links[position]
        width = self.variables[link.variable].states if link.is_state else None
        return self.network.parts[-1][position :: len(self.links), 0, :width]

    def predict(self, link: Link, inputs: Tensor, visit: int = 0) -> Tensor:
        """[members, outputs, rows] from inputs [members or 1, rows, width]."""
        network, inputs = self._link_networks[link], inputs[..., : link.start]
        outputs = network(inputs)
        if self.strength != 1:
            blind = inputs.clone()
            blind[..., self.unpenalised : self.context] = 0
            # Beyond 1, a dose's spread and shape stay as fitted: only its location moves further.
            strengths = torch.full((outputs.shape[1], 1), self.strength)
            if not link.is_state:
                strengths[1:].clamp_(max=1)
            outputs = torch.lerp(network(blind), outputs, strengths)
        if self.offsets is not None:
            outputs = outputs + self.offsets[visit, self.links.index(link), :, None]
        if self.slopes is not None and not link.is_state:
            slopes = self.slopes[visit, self.links.index(link)]
            outputs[:, 0] += inputs[..., : len(slopes)] @ slopes
        return outputs[:, : self.variables[link.variable].states] if link.is_state else outputs

    def first_shares(self, context: Tensor, visit: int = 0) -> Tensor:
        """[rows, states]: the probabilities of the first variable, which has only states."""
        return self.predict(self.links[0], context[None], visit).double().softmax(1).mean(0).T

    def draw(
        self,
        noise: Noise,
        context: Tensor | None = None,
        *,
        forced: Mapping[int, Tensor] | None = None,
        observed: Mapping[int, float] | None = None,
        shared: tuple[Draw, int] | None = None,
        visit: int = 0,
        by_member: bool = False,
    ) -> Draw:
        """A draw for each row, from a random member unless the rows lie `by_member`.

        `forced` sets variables by intervention, so earlier ones keep their law. `observed`
        conditions on values, so earlier ones are resampled; it needs an empty context.
        `shared` copies the first so many variables from another draw.
        """
        rows, count, observed = noise.rows, len(self.variables), observed or {}
        given = {
            k: torch.full((rows,), value, dtype=torch.float64) for k, value in observed.items()
        }
        given.update(forced or {})
        inputs = torch.empty(self.network.sizes[0], rows)
        if context is not None:
            inputs[: self.context] = context.T
        values = torch.empty(count, rows, dtype=torch.float64)
        source, copied = shared or (None, 0)
        if source is not None:
            inputs.copy_(source.inputs.T)
            values.copy_(source.values.T)
        # Latents come first: the first columns of Sobol noise are the most even.
        uniform = noise.uniform("chain", 3 * count).view(3, count, rows)
        mixed = self.members > 1 and not by_member
        places = split_among_members(noise.order("members"), self.members) if mixed else None
        first_state, no_latent = torch.zeros(rows, dtype=torch.long), torch.zeros(rows)

        def outputs(link: Link) -> Tensor:
            seen = inputs[: link.start].T
            shares = (take_rows(seen, places[0]) if places else seen).unflatten(
                0, (self.members, -1)
            )
            found = self.predict(link, shares, visit).transpose(0, 1).flatten(1)
            return take_rows(found.T, places[1]).T if places else found

        for index in range(copied, count):
            variable, links = self.variables[index], self._variable_links[index]
            if index in given:
                state, latent = encode(variable, given[index], uniform[0, index])
            else:
                state, latent = first_state, no_latent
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
                kept = torch.searchsorted(cumulative[:-1], uniform[2, index].double())
                inputs, values = inputs[:, kept], values[:, kept]
        return Draw(values.T, inputs.T)


def encode_all(
    chain: Chain, values: Tensor, context: Tensor, uniform: Tensor
) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    """The inputs that the links see of given values, and each variable's states and latents."""
    coded = [encode(*each) for each in zip(chain.variables, values.T, uniform.T, strict=True)]
    inputs = [context]
    for link in chain.links:
        state, latent = coded[link.variable]
        inputs.append(
            chain.variables[link.variable].indicators(state) if link.is_state else latent[:, None]
        )
    return torch.cat(inputs, 1), coded


def _log_ratio(
    link: Link, outputs: Tensor, variable: Variable, state: Tensor, latent: Tensor
) -> Tensor:
    """How much likelier each row makes the observed value, up to a constant."""
    if link.is_state:
        return outputs.log_softmax(0).gather(0, state[None])[0]
    ratio = heads.mixture_log_density(outputs, latent) + latent.square() / 2
    return ratio * (state == len(variable.atoms))
