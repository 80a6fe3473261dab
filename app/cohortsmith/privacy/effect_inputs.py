"""The inputs of an outcome or a hazard, with the products by which an effect may vary."""

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.numerics.network import Network
from cohortsmith.privacy.basis import MODIFICATION, REFINEMENT, Readout, roles_of


class EffectInputs:
    """Treatments, time and past treatments lead. Covariates follow, then products.

    Networks read the first `plain` columns, of which the first `timed` are treatments and time.
    """

    def __init__(self, surrogate: Inputs) -> None:
        self.surrogate, plain = surrogate, roles_of(surrogate)
        treatments = surrogate.unpenalised - surrogate.past.shape[2]
        self.unpenalised, self.plain = surrogate.unpenalised, len(plain)
        self.timed = treatments + surrogate.times
        self._single = surrogate.untreated + treatments
        self._products = surrogate.contrasts().shape[2] - self._single
        # Products with time come last. The user asked for those with modifiers.
        with_time = treatments * surrogate.times
        self.roles = (
            plain + [MODIFICATION] * (self._products - with_time) + [REFINEMENT] * with_time
        )

    def flatten(self, inputs: Inputs) -> Tensor:
        return torch.cat([inputs.for_association(), inputs.contrasts()[..., self._single :]], 2)[0]

    def correction(self, readout: Readout, members: int) -> Tensor:
        """The first output's weights on products, as a shift over all contrasts."""
        slopes = readout.slopes(len(self.roles))[self.plain :, 0]
        return torch.cat([torch.zeros(self._single), slopes]).repeat(members, 1)


def repeated(network: Network, members: int) -> Network:
    """A private fit is one network, where an ordinary one is an ensemble."""
    return network.with_weights(network.weights.repeat(members, 1))
