"""g as a whole."""

from dataclasses import dataclass

from torch import Tensor

from cohortsmith.frengression.data.history import FeatureDesign
from cohortsmith.frengression.past.chain import Chain


@dataclass(frozen=True)
class Past:
    """(Z, X) = g(ε): the `baseline`, then at each visit treatments, covariates and treatments.

    `stages` has those three chains for the first visit, then for all later ones. Each takes a
    history [rows, width] and noise to values [rows, columns].
    """

    design: FeatureDesign
    baseline: Chain
    stages: tuple[tuple[Chain, Chain, Chain], ...]

    def covariates(self, visit: int) -> Chain:
        return self.stages[min(visit, 1)][1]

    def assignment(self, visit: int, due: list[int]) -> Chain:
        early, _, late = self.stages[min(visit, 1)]
        return early if due[0] in self.design.plan.early else late

    def propensities(self, visit: int, context: Tensor) -> Tensor:
        """[rows, arms] of the one treatment. A stage need not have every arm."""
        chain, arms = self.assignment(visit, [0]), self.design.treatments[0].atoms
        shares = (
            chain.first_shares(context, visit) if chain.links else arms.new_ones(len(context), 1)
        )
        return shares @ (chain.variables[0].atoms[:, None] == arms).double()
