"""Fits a chain of conditionals: to real rows with noise, or to surrogate rows without."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.training_data import StepRows
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.past.chain import Chain, encode_all
from cohortsmith.privacy.basis import COVARIATE, Role, roles_of
from cohortsmith.privacy.descent import Allowance, Problem, train_openly, train_privately
from cohortsmith.privacy.scores import Latent, States, Target


@dataclass(frozen=True)
class ChainRows:
    """`values` [rows, variables], and the `context` [rows, width] with its columns' `roles`."""

    values: Tensor
    context: Tensor
    subjects: Tensor
    roles: list[Role]
    unpenalised: int = 0

    @staticmethod
    def of_baseline(values: Tensor) -> "ChainRows":
        return ChainRows(values, torch.empty(len(values), 0), torch.arange(len(values)), [])

    @staticmethod
    def of_step(rows: StepRows, values: Tensor) -> "ChainRows":
        inputs = rows.inputs
        return ChainRows(
            rows.of(values), rows.context, rows.subjects, roles_of(inputs), inputs.unpenalised
        )


def fit_chain(
    variables: Sequence[Variable], surrogate: ChainRows, real: tuple[ChainRows, Allowance] | None
) -> Chain:
    """Without `real` rows, it learns the surrogate ones."""
    chain = Chain.blank(variables, len(surrogate.roles), 1, (1,), surrogate.unpenalised)
    context, (width, _, outputs) = chain.context, chain.network.sizes
    if not chain.links:
        return chain
    rows = real[0] if real else surrogate
    (inputs, targets), roles = _encode(chain, rows), [COVARIATE] * (width - context)
    guide = _encode(chain, surrogate)[0] if real else inputs
    problem = Problem(inputs, rows.subjects, guide, surrogate.roles + roles, targets)
    readout = train_privately(problem, real[1])[0] if real else train_openly(problem)
    # A lone output is the logit of the second of two states.
    places = [
        (unit, output if len(target.outputs) > 1 else 1)
        for unit, target in enumerate(targets)
        for output in range(len(target.outputs))
    ]
    return replace(chain, network=readout.network(width, outputs, places))


def _encode(chain: Chain, rows: ChainRows) -> tuple[Tensor, list[Target]]:
    """A value that its variable cannot take is not scored, and is shown as a usual one."""
    usable, shown = [], []
    for variable, values in zip(chain.variables, rows.values.T, strict=True):
        listed = torch.isin(values, variable.atoms) | (variable.scale is not None)
        usable.append(torch.where(values.isnan(), variable.atoms.isnan().any(), listed))
        usual = variable.centre if variable.scale else variable.atoms[variable.shares.argmax()]
        shown.append(torch.where(usable[-1], values, usual))
    # Ties take the middle of their stretch: a random place would depend on the row's position.
    middle = torch.full(rows.values.shape, 0.5)
    inputs, coded = encode_all(chain, torch.stack(shown, 1), rows.context, middle)
    targets: list[Target] = []
    for link in chain.links:
        index = link.variable
        variable, values = chain.variables[index], rows.values[:, index]
        if link.is_state:
            targets.append(States(coded[index][0], usable[index], variable.shares, link.start))
        else:
            assert variable.scale is not None
            share = float(variable.shares[-1])
            targets.append(Latent.of(values, variable.scale, share, link.start))
    return inputs, targets
