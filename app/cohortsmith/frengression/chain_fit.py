"""Fits a chain by the log score."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression import heads
from cohortsmith.frengression.chain import Chain, Link, encode_all, lay_out
from cohortsmith.frengression.linear_start import regress
from cohortsmith.frengression.network import Network, new_network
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
    *,
    leading: int = 0,
    from_linear: bool = False,
) -> Chain:
    """`values` is [rows, variables]; `held_out` [members, rows] sets the ensemble's size.

    `from_linear` starts numeric variables from a ridge regression, for a context that explains most
    of them, as a past visit does.
    """
    links = lay_out(variables, context.shape[1])
    width = links[-1].stop if links else context.shape[1]
    outputs = max([heads.MIXTURE_OUTPUTS, *(variable.states for variable in variables)])
    seen = _seen_inputs(variables, links, values, context, held_out, width, leading)
    network = new_network(len(seen), (width, *hidden, outputs), session.generator, seen)
    chain = Chain(tuple(variables), context.shape[1], len(held_out), network, leading)
    if not links:
        return chain
    uniform = torch.rand(values.shape, generator=session.generator)
    inputs, coded = encode_all(chain, values, context, uniform)
    for position, link in enumerate(links):
        variable, (state, latent) = variables[link.variable], coded[link.variable]
        if link.is_state:
            chain.biases(position).copy_(variable.shares.log())
        elif from_linear:
            rows = state == len(variable.atoms)
            _start_linear(
                chain, position, inputs[rows, : link.start], latent[rows], held_out[:, rows]
            )
    objective = _LogScore(chain, inputs, coded, int((~held_out[0]).sum()), session)
    trainable, first = network.trainable(seen), session.stage(0, 0.7)
    weights = train(network.weights, trainable, objective, ~held_out, held_out, _RATE, first)
    alone = len(held_out) == 1
    own = torch.ones_like(held_out) if alone else ~held_out
    polished = alone or (from_linear and any(link.is_state for link in links))
    if polished and int(own[0].sum()) >= _ROWS_A_SLOPE * int(seen.sum(1).max()):
        # Stopping early weakens plain correlations too. Slopes are safe to fit to the end.
        slopes = network.trainable(seen, linear_only=True)
        weights = train(weights, slopes, objective, own, own, _RATE / 3, session.stage(0.7, 1))
    return replace(chain, network=network.with_weights(weights))


def _seen_inputs(
    variables: Sequence[Variable],
    links: list[Link],
    values: Tensor,
    context: Tensor,
    held_out: Tensor,
    width: int,
    leading: int,
) -> Tensor:
    """[units, inputs]: each link reads the links before it, and the context that matters to it."""
    seen = (torch.arange(width) < torch.tensor([link.start for link in links])[:, None]).float()
    seen = seen.repeat(len(held_out), 1, 1)
    for position, link in enumerate(links):
        target = variables[link.variable].features(values[:, link.variable])
        steps = screen(context[:, leading:], target, context[:, :leading], ~held_out)
        seen[:, position, leading : context.shape[1]] = steps.isfinite()
    return seen.flatten(0, 1)


def _start_linear(
    chain: Chain, position: int, inputs: Tensor, latent: Tensor, held_out: Tensor
) -> None:
    line = regress(inputs, latent, chain.leading, held_out)
    chain.network.parts[0][position :: len(chain.links), : inputs.shape[1], 0] = line.slopes
    chain.biases(position)[:, :2] = torch.stack([line.intercepts, line.noise.log() / 2], 1)


class _LogScore:
    def __init__(
        self,
        chain: Chain,
        inputs: Tensor,
        coded: list[tuple[Tensor, Tensor]],
        training_rows: int,
        session: Session,
    ) -> None:
        targets, scored, states = [], [], []
        for link in chain.links:
            variable, (state, latent) = chain.variables[link.variable], coded[link.variable]
            targets.append(state.float() if link.is_state else latent)
            scored.append((state == len(variable.atoms)) | link.is_state)
            states.append(variable.states if link.is_state else 0)
        counts = torch.tensor(states).repeat(chain.members)

        device = session.device
        self._network = chain.network
        self._penalty = _SPARSITY / max(1, training_rows) ** 0.5
        self._inputs = inputs.to(device)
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
        outputs = network(self._inputs[rows])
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
