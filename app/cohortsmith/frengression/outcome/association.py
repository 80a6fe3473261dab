"""h, the association: η = h(z, x, ξ), with ξ standard normal (section 2.3).

It ties the margin's noise to the covariates. A network reads (x, z) and gives the location, spread
and shape of an increasing spline in ξ.
"""

import torch
from torch import Tensor

from cohortsmith.frengression.numerics.network import Network, new_network
from cohortsmith.frengression.numerics.spline import SPLINE_OUTPUTS, Spline

_HIDDEN = (40, 40)  # two layers can form products of covariates


def association_at(network: Network, inputs: Tensor) -> Spline:
    """For inputs [members or 1, rows, width]. It takes ξ to η, both [members, draws, rows]."""
    return Spline.from_outputs(network(inputs))


def linear_association(
    slopes: Tensor, spread: Tensor, seen: Tensor, generator: torch.Generator
) -> Network:
    """η = slopes · z + spread ξ. The hidden layers may read the inputs `seen` [members, width]."""
    network = new_network(len(seen), (seen.shape[1], *_HIDDEN, SPLINE_OUTPUTS), generator, seen)
    network.parts[0][:, seen.shape[1] - slopes.shape[1] :, 0] = slopes
    network.parts[-1][:, 0, 1] = spread.log()
    return network
