"""Corrects a fitted chain so that each variable has the law that it has in the data."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.past import heads
from cohortsmith.frengression.past.chain import Chain, encode_all
from cohortsmith.frengression.past.drawing import Conditions, draw_rows
from cohortsmith.frengression.past.links import Link, encode
from cohortsmith.frengression.simulation.noise import Noise

_MOST_ROWS = 8192  # enough for one offset
_PRIOR_ROWS = 5  # keeps the offset of a sparse visit near 0
_ROUNDS = 6
_MOST_SCALINGS, _CLOSE_ENOUGH = 32, 1e-3  # of a share, in proportion to it
_DAMPING = 0.7  # a variable moves with those before it too
NEVER = -30.0  # a logit that no draw reaches, but finite


def match_marginals(chain: Chain, noise: Noise, context: Tensor | None = None) -> Chain:
    """Among its own draws over `context`."""
    if not chain.links:
        return chain
    chain = replace(chain, network=chain.network.with_weights(chain.network.weights.clone()))
    variables = list(chain.variables)

    def matched(link: Link, logits: Tensor) -> Tensor:
        """Each state is matched before it is drawn, so one pass settles them all."""
        offsets = _offsets(logits[None], variables[link.variable].shares.float())
        chain.biases(chain.links.index(link)).add_(offsets)
        return logits + offsets[:, None]

    draw = draw_rows(chain, noise, Conditions(context, adjust=matched), None)
    for link in chain.links:
        variable = variables[link.variable]
        if link.is_state or variable.scale is None:
            continue
        on_scale = variable.state_of(draw.values[:, link.variable]) == len(variable.atoms)
        drawn = draw.inputs[on_scale, link.start].double()
        if len(drawn) < 1000:
            continue
        # Each knot moves to where the chain's own draws reach that knot's probability.
        moved = drawn.quantile(normal.cdf(variable.scale.latents)).cummax(0).values
        variables[link.variable] = replace(variable, scale=replace(variable.scale, latents=moved))
    return replace(chain, variables=tuple(variables))


def match_visits(
    chain: Chain, values: Tensor, context: Tensor, visits: Tensor, count: int, treatments: int
) -> Chain:
    """At each visit, among the real rows. A state that a visit never had stays out of it.

    A numeric link is matched in each arm too, by the first so many inputs that are `treatments`.
    """
    offsets = torch.zeros(count, len(chain.links), chain.network.sizes[-1])
    slopes = torch.zeros(count, len(chain.links), treatments)
    for visit in visits.unique().tolist():
        rows = (visits == visit).nonzero()[:, 0]
        rows = rows[:: -(-len(rows) // _MOST_ROWS)]
        middle = torch.full(values[rows].shape, 0.5)
        inputs, coded = encode_all(chain, values[rows], context[rows], middle)
        for position, link in enumerate(chain.links):
            variable, (state, latent) = chain.variables[link.variable], coded[link.variable]
            outputs = chain.predict(link, inputs[None])
            if link.is_state:
                shares = state.bincount(minlength=variable.states) / len(rows)
                offsets[visit, position, : variable.states] = _offsets(outputs, shares)
            else:
                on_scale = state == len(variable.atoms)
                residuals = (latent - heads.mixture_mean(outputs).mean(0))[on_scale]
                terms = torch.cat([torch.ones(len(rows), 1), inputs[:, :treatments]], 1)[on_scale]
                gram = terms.T @ terms + _PRIOR_ROWS * torch.eye(1 + treatments)
                line = torch.linalg.solve(gram, terms.T @ residuals)
                offsets[visit, position, 0], slopes[visit, position] = line[0], line[1:]
    return replace(chain, offsets=offsets, slopes=slopes if treatments else None)


def match_lags(
    chain: Chain, values: Tensor, context: Tensor, lags: Sequence[list[int]], treatments: int
) -> Chain:
    """Undoes the shrinkage of each variable's slopes on its own past, which are the inputs `lags`.

    Shrunk slopes would let arms that differ by chance at baseline seem to differ by treatment.
    """
    chain = replace(chain, network=chain.network.with_weights(chain.network.weights.clone()))
    every = 1 + len(values) // _MOST_ROWS
    values, context = values[::every], context[::every]
    inputs, coded = encode_all(chain, values, context, torch.full(values.shape, 0.5))
    for position, link in enumerate(chain.links):
        variable, (state, latent) = chain.variables[link.variable], coded[link.variable]
        read = [*range(treatments), *lags[link.variable]]
        terms = torch.cat([torch.ones(len(inputs), 1), inputs[:, read]], 1)
        for _ in range(_ROUNDS if link.is_state else 1) if lags[link.variable] else ():
            # A new chain, since one keeps the networks of its links.
            outputs = replace(chain).predict(link, inputs[None])
            if link.is_state:
                weights = outputs.softmax(1).mean(0)
                residuals = (state == torch.arange(variable.states)[:, None]).float() - weights
            else:
                weights = (state == len(variable.atoms)).float()[None]
                residuals = (latent - heads.mixture_mean(outputs).mean(0)) * weights
            gram = terms.T @ (weights[..., None] * terms) + _PRIOR_ROWS * torch.eye(1 + len(read))
            _add(chain, position, read, torch.linalg.solve(gram, residuals @ terms).T)
    return chain


def _add(chain: Chain, position: int, read: Sequence[int], step: Tensor) -> None:
    """`step` [1 + inputs, outputs] has one link's intercepts, then its slopes on those `read`."""
    width = step.shape[1]
    chain.biases(position)[:, :width] += step[0]
    chain.network.parts[0][position :: len(chain.links), list(read), :width] += step[1:]


def match_arms(
    chain: Chain, values: Tensor, treatments: Tensor, draw: Callable[[Chain, int], Tensor]
) -> Chain:
    """Gives each variable its real shares or mean in each arm, among draws that keep the rules.

    `treatments` [rows, k] are the first inputs. From a chain and a round's number, `draw` makes the
    rows of `values` so many times over.
    """
    chain = replace(chain, network=chain.network.with_weights(chain.network.weights.clone()))
    terms = torch.cat([torch.ones(len(values), 1), treatments], 1)
    prior = _PRIOR_ROWS * torch.eye(terms.shape[1])

    def fitted(variable: Variable, own: Tensor) -> tuple[Tensor, Tensor]:
        """On the terms: the states' sums [terms, states], and the latents' regression."""
        repeats, middle = len(own) // len(terms), torch.full(own.shape, 0.5)
        (state, latent), every = encode(variable, own, middle), terms.repeat(repeats, 1)
        sums = torch.zeros(variable.states, terms.shape[1]).index_add_(0, state, every).T / repeats
        on_scale = every * (state == len(variable.atoms))[:, None]
        gram = on_scale.T @ on_scale / repeats + prior
        return sums, torch.linalg.solve(gram, on_scale.T @ latent / repeats)

    wanted = list(map(fitted, chain.variables, values.T))
    for turn in range(_ROUNDS):
        found = list(map(fitted, chain.variables, draw(chain, turn).T))
        for position, link in enumerate(chain.links):
            variable = chain.variables[link.variable]
            real, own = wanted[link.variable], found[link.variable]
            step = (real[1] - own[1])[:, None]
            if link.is_state:
                information = terms.T @ terms * variable.shares.float()[:, None, None] + prior
                step = torch.linalg.solve(information, (real[0] - own[0]).T).T
            _add(chain, position, range(treatments.shape[1]), _DAMPING * step.clamp(-1, 1))
    return chain


def _offsets(logits: Tensor, shares: Tensor) -> Tensor:
    """What to add to the logits [members, states, rows] for mean probabilities of `shares`."""
    offsets = torch.where(shares > 0, 0.0, NEVER)
    for _ in range(_MOST_SCALINGS):
        fitted = (logits + offsets[:, None]).softmax(1).mean((0, 2))
        offsets += (step := torch.where(shares > 0, (shares / fitted).log().clamp(-1, 1), 0.0))
        if step.abs().max() < _CLOSE_ENOUGH:
            break
    return offsets
