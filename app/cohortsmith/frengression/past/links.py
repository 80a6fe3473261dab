"""The conditionals of a chain, and how values are shown to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.past import heads
from cohortsmith.frengression.simulation.noise import take_rows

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
    return state, on_scale(variable, state, latent.float())


def on_scale(variable: Variable, state: Tensor, latent: Tensor) -> Tensor:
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


def log_ratio(
    link: Link, outputs: Tensor, variable: Variable, state: Tensor, latent: Tensor
) -> Tensor:
    """How much likelier each row makes the observed value, up to a constant."""
    if link.is_state:
        return outputs.log_softmax(0).gather(0, state[None])[0]
    ratio = heads.mixture_log_density(outputs, latent) + latent.square() / 2
    return ratio * (state == len(variable.atoms))
