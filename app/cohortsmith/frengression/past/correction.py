"""Corrects the covariates drawn at visits, which carry an effect on and keep a subject's course."""

from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression.debiasing.correction import PRIOR_WEIGHT, main_effect_shrinkage
from cohortsmith.frengression.debiasing.equations import Equations, out_of_fold, solve
from cohortsmith.frengression.past import heads
from cohortsmith.frengression.past.chain import Chain, encode_all
from cohortsmith.frengression.past.links import Link
from cohortsmith.frengression.past.parents import MOST_PARENTS

_MOST_ROWS = 50_000  # with more, shrinkage is too slight to matter
_ROWS_AT_ONCE = 4096  # bounds memory


def correct_chain(chain: Chain, values: Tensor, context: Tensor, held_out: Tensor) -> Chain:
    """Makes each numeric link's out-of-fold residuals orthogonal to its inputs."""
    if not 0 < len(values) <= _MOST_ROWS or len(chain.links) > MOST_PARENTS:
        return chain
    inputs, coded = encode_all(chain, values, context, torch.full(values.shape, 0.5))
    network = chain.network.with_weights(chain.network.weights.clone())
    for position, link in enumerate(chain.links):
        state, latent = coded[link.variable]
        rows = state == len(chain.variables[link.variable].atoms)
        if link.is_state or rows.sum() <= 2 * (chain.unpenalised + 1):
            continue
        theta, narrowing = _solve(chain, link, inputs[rows], latent[rows], held_out[:, rows])
        units = slice(position, None, len(chain.links))
        network.parts[0][units, : theta.shape[1] - 1, 0] += theta[:, 1:]
        network.parts[-1][units, 0, 0] += theta[:, 0]
        network.parts[-1][units, 0, 1] += narrowing.log()
    return replace(chain, network=network)


def _solve(
    chain: Chain, link: Link, inputs: Tensor, latent: Tensor, held_out: Tensor
) -> tuple[Tensor, Tensor]:
    """An intercept and slopes for each member, and the factor by which the noise falls."""
    parts = (chain.predict(link, part[None]) for part in inputs.split(_ROWS_AT_ONCE))
    residuals = (latent - torch.cat([heads.mixture_mean(each) for each in parts], 1)).double()
    rows, first = len(inputs), 1 + chain.unpenalised
    terms = torch.cat([torch.ones(rows, 1), inputs[:, : link.start]], 1).double()
    shrinkage = main_effect_shrinkage(terms[:, first:], rows, chain.unpenalised)
    prior = torch.cat([terms.new_zeros(first), rows * shrinkage]) + PRIOR_WEIGHT
    terms = terms[:, : len(prior)]
    start = Equations(torch.arange(rows), terms, terms, prior, terms[:, 0], residuals.T)
    theta, end = solve(start, lambda at, _: (residuals - at @ terms.T, None), held_out)
    narrowing = end.residuals.std() / out_of_fold(residuals, held_out).std()
    return theta.float(), narrowing.nan_to_num(1.0).clamp(0.3, 1).float()
