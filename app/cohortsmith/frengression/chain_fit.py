"""Fits a chain by the log score, then matches each variable's marginal distribution."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression import heads, normal
from cohortsmith.frengression.chain import Chain, Link, encode, lay_out
from cohortsmith.frengression.network import Network, new_network
from cohortsmith.frengression.noise import Noise
from cohortsmith.frengression.screening import screen
from cohortsmith.frengression.training import Session, train
from cohortsmith.frengression.variable import Variable

_RATE = 0.02
_ROWS_A_SLOPE = 20
_SPARSITY = 0.06


def fit_chain(
    variables: Sequence[Variable],
    values: Tensor,
    context: Tensor,
    held_out: Tensor,
    hidden: tuple[int, ...],
    session: Session,
) -> Chain:
    """`values` is [rows, variables]; `held_out` [members, rows] sets the ensemble's size."""
    links = lay_out(variables, context.shape[1])
    width = links[-1].stop if links else context.shape[1]
    outputs = max([heads.MIXTURE_OUTPUTS, *(variable.states for variable in variables)])
    seen = _seen_inputs(variables, links, values, context, held_out, width)
    network = new_network(len(seen), (width, *hidden, outputs), session.generator, seen)
    chain = Chain(tuple(variables), context.shape[1], len(held_out), network)
    if not links:
        return chain
    for position, link in enumerate(links):
        if link.is_state:
            _state_biases(chain, position).copy_(variables[link.variable].shares.log())
    objective = _LogScore(chain, values, context, int((~held_out[0]).sum()), session)
    weights = train(
        network.weights,
        network.trainable(seen),
        objective,
        ~held_out,
        held_out,
        _RATE,
        session.stage(0, 0.7),
    )
    if len(held_out) == 1 and len(values) >= _ROWS_A_SLOPE * int(seen.sum(1).max()):
        # Stopping early weakens plain correlations too. Slopes are safe to fit on every row.
        slopes, every = network.trainable(seen, linear_only=True), torch.ones_like(held_out)
        weights = train(weights, slopes, objective, every, every, _RATE / 3, session.stage(0.7, 1))
    return replace(chain, network=network.with_weights(weights))


def _seen_inputs(
    variables: Sequence[Variable],
    links: list[Link],
    values: Tensor,
    context: Tensor,
    held_out: Tensor,
    width: int,
) -> Tensor:
    """[units, inputs]: each link reads the links before it, and the context that matters to it."""
    seen = (torch.arange(width) < torch.tensor([link.start for link in links])[:, None]).float()
    seen = seen.repeat(len(held_out), 1, 1)
    for position, link in enumerate(links):
        target = variables[link.variable].features(values[:, link.variable])
        seen[:, position, : context.shape[1]] = screen(
            context, target, context[:, :0], ~held_out
        ).isfinite()
    return seen.flatten(0, 1)


def _state_biases(chain: Chain, position: int) -> Tensor:
    """A view [members, states] of the output biases of one link."""
    states = chain.variables[chain.links[position].variable].states
    return chain.network.parts[-1][position :: len(chain.links), 0, :states]


class _LogScore:
    def __init__(
        self, chain: Chain, values: Tensor, context: Tensor, training_rows: int, session: Session
    ) -> None:
        coded = [
            encode(variable, column, torch.rand(len(column), generator=session.generator))
            for variable, column in zip(chain.variables, values.T, strict=True)
        ]
        inputs, targets, scored, states = [context], [], [], []
        for link in chain.links:
            variable, (state, latent) = chain.variables[link.variable], coded[link.variable]
            inputs.append(variable.indicators(state) if link.is_state else latent[:, None])
            targets.append(state.float() if link.is_state else latent)
            scored.append((state == len(variable.atoms)) | link.is_state)
            states.append(variable.states if link.is_state else 0)
        counts = torch.tensor(states).repeat(chain.members)

        device = session.device
        self._network = chain.network
        self._penalty = _SPARSITY / training_rows**0.5
        self._inputs = torch.cat(inputs, 1).to(device)
        self._targets = torch.stack(targets, 1).to(device)
        self._scored = torch.stack(scored, 1).to(device)
        self._state_units = (counts > 0).nonzero()[:, 0].to(device)
        self._scale_units = (counts == 0).nonzero()[:, 0].to(device)
        unused = torch.arange(max(states))[:, None] >= counts[counts > 0][:, None, None]
        self._unused = (unused * -1e4).to(device)

    def score(self, weights: Tensor, rows: Tensor) -> Tensor:
        return self._score(self._network.with_weights(weights), rows)

    def loss(self, weights: Tensor, rows: Tensor) -> Tensor:
        network = self._network.with_weights(weights)
        sparsity = network.input_norms().sum() + network.parts[0].abs().sum() / 4
        return self._score(network, rows).mean(1).sum().add(sparsity, alpha=self._penalty)

    def _score(self, network: Network, rows: Tensor) -> Tensor:
        inputs = self._inputs[rows]
        if len(rows) > 1:
            inputs = inputs.repeat_interleave(self._targets.shape[1], 0)
        outputs = network(inputs)
        targets = self._targets[rows].transpose(1, 2).flatten(0, 1)
        log_density = torch.zeros_like(targets)
        if len(units := self._state_units):
            logits = outputs.index_select(0, units)[:, : self._unused.shape[1]]
            log_shares = (logits + self._unused).log_softmax(1)
            chosen = log_shares.gather(1, targets[units].long()[:, None])[:, 0]
            log_density = log_density.index_copy(0, units, chosen)
        if len(units := self._scale_units):
            mixed = heads.mixture_log_density(outputs.index_select(0, units), targets[units])
            log_density = log_density.index_copy(0, units, mixed)
        return -log_density * self._scored[rows].transpose(1, 2).flatten(0, 1)


def match_marginals(chain: Chain, context: Tensor, noise: Noise) -> Chain:
    """Corrects a fitted chain so that, over `context`, each variable has its observed law."""
    chain = replace(chain, network=chain.network.with_weights(chain.network.weights.clone()))
    variables = list(chain.variables)
    draw = chain.draw(context, noise)
    for _ in range(2 if any(link.is_state for link in chain.links) else 0):
        for position, link in enumerate(chain.links):
            if link.is_state:
                logits = chain.predict(link, draw.inputs[None, : len(context) // chain.members])
                offsets = _offsets(logits, variables[link.variable].shares.float())
                _state_biases(chain, position).add_(offsets)
        draw = chain.draw(context, noise)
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


def _offsets(logits: Tensor, shares: Tensor) -> Tensor:
    """What to add to the logits [members, states, rows] for mean probabilities of `shares`."""
    offsets = torch.zeros_like(shares)
    for _ in range(8):
        offsets += (shares / (logits + offsets[:, None]).softmax(1).mean((0, 2))).log().clamp(-1, 1)
    return offsets
