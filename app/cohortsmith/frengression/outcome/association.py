"""h, the association: η = h(z, x, ξ), with ξ standard normal (section 2.3).

It ties the margin's noise to the covariates. A network reads (x, z) and gives the location, spread
and shape of an increasing spline in ξ. Any further outputs are the location's slopes in its first
inputs, which are the treatment's: they let each arm have a last layer of its own.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from cohortsmith.frengression.numerics.network import Network, new_network
from cohortsmith.frengression.numerics.spline import SPLINE_OUTPUTS, Spline

_HIDDEN = (40, 40)  # two layers can form products of covariates


def association_at(network: Network, inputs: Tensor) -> Spline:
    """For inputs [members or 1, rows, width]. It takes ξ to η, both [members, draws, rows]."""
    outputs = network(inputs)
    if not (width := network.sizes[-1] - SPLINE_OUTPUTS):
        return Spline.from_outputs(outputs)
    of_spline, slopes = outputs.split([SPLINE_OUTPUTS, width], 1)
    of_spline[:, 0] += (slopes * inputs[..., :width].mT).sum(1)
    return Spline.from_outputs(of_spline)


def with_arm_outputs(network: Network, width: int) -> Network:
    """A copy of the same function, with an output for each of the first `width` inputs."""
    skip, *hidden, last, bias = network.parts
    parts = [pad(skip, (0, width)), *hidden, pad(last, (0, width)), pad(bias, (0, width))]
    sizes = (*network.sizes[:-1], network.sizes[-1] + width)
    return replace(network, sizes=sizes, weights=torch.cat([part.flatten(1) for part in parts], 1))


def linear_association(
    slopes: Tensor, spread: Tensor, seen: Tensor, generator: torch.Generator
) -> Network:
    """η = slopes · z + spread ξ. The hidden layers may read the inputs `seen` [members, width]."""
    network = new_network(len(seen), (seen.shape[1], *_HIDDEN, SPLINE_OUTPUTS), generator, seen)
    network.parts[0][:, seen.shape[1] - slopes.shape[1] :, 0] = slopes
    network.parts[-1][:, 0, 1] = spread.log()
    return network
