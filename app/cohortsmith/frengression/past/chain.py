"""A chain of conditionals: each variable is drawn given a context and those before it.

Covariates, treatments, attendance and the missingness of outcomes are each one chain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from cohortsmith.frengression.data.grid import Anchors
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.numerics.network import Network, new_network
from cohortsmith.frengression.past import heads
from cohortsmith.frengression.past.drawing import Conditions, draw_rows
from cohortsmith.frengression.past.keeping import Keeper, Rules
from cohortsmith.frengression.past.links import Draw, Link, encode, lay_out
from cohortsmith.frengression.simulation.noise import Noise


@dataclass(frozen=True)
class Chain:
    """The network has one unit for each member and link, members first.

    `offsets` [visits, links, outputs] are added to its outputs. `strength` scales the part of them
    that comes from the context after its first `unpenalised` columns: treatments and time.
    `slopes` [visits, links, k] move a numeric link by the first k inputs, which are treatments.

    Each of `gaps` is a variable that is drawn as its gap from an earlier one, or from an origin
    if that position is past the last, with the precision of the sum. Only the baseline has `rules`.
    """

    variables: tuple[Variable, ...]
    context: int
    members: int
    network: Network
    unpenalised: int = 0
    offsets: Tensor | None = None
    strength: float = 1.0
    slopes: Tensor | None = None
    gaps: Anchors = ()
    rules: Rules | None = field(default=None, metadata={"stored": False})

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
    def variable_links(self) -> list[list[Link]]:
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

    @cached_property
    def first_member(self) -> "Chain":
        return self.member(0)

    def biases(self, position: int) -> Tensor:
        """A view [members, outputs] of one link's output biases; for a state, just its logits."""
        link = self.links[position]
        width = self.variables[link.variable].states if link.is_state else None
        return self.network.parts[-1][position :: len(self.links), 0, :width]

    def predict(self, link: Link, inputs: Tensor, visit: int = 0) -> Tensor:
        """[members, outputs, rows] from inputs [members or 1, rows, width]."""
        network = self._link_networks[link]
        inputs = inputs[..., : link.start] if inputs.shape[-1] > link.start else inputs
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
        origins: Tensor | None = None,
        keeper: Keeper | None = None,
    ) -> Draw:
        """A draw for each row, from a random member unless the rows lie `by_member`.

        `forced` sets variables by intervention, so earlier ones keep their law. `observed`
        conditions on values, so earlier ones are resampled; it needs an empty context.
        `shared` copies the first so many variables from another draw. `origins` [rows, k]
        are the anchors that are none of its variables.
        """
        given = Conditions(context, origins, forced or {}, observed or {}, shared, visit, by_member)
        if self.rules:
            fixed = {*given.forced, *given.observed, *range(shared[1] if shared else 0)}
            keeper = self.rules.for_baseline(fixed, noise)
        return draw_rows(self, noise, given, keeper)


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
