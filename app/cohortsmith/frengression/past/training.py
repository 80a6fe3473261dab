"""Fits a chain by the log score, which stands in for the paper's L(g) (section 2.4)."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.numerics.narrowing import Narrowed, NarrowedInputs
from cohortsmith.frengression.numerics.network import Network, new_network
from cohortsmith.frengression.numerics.optimiser import (
    Objective,
    Session,
    fine_tune,
    rows_of,
    train,
)
from cohortsmith.frengression.numerics.screening import screen
from cohortsmith.frengression.past import heads
from cohortsmith.frengression.past.chain import Chain, encode_all
from cohortsmith.frengression.past.parents import choose_parents
from cohortsmith.frengression.past.start import start_all_numeric, start_binary, start_numeric

_RATE = 0.02  # Adam's; high, since the log score is exact and weights are averaged
_ROWS_A_SLOPE = 20  # with fewer, slopes fitted to the end would overfit
_SPARSITY = 0.06  # a lasso, over the root of the rows, against inputs that are noise


def fit_chain(
    variables: Sequence[Variable],
    values: Tensor,
    context: Tensor,
    held_out: Tensor,
    hidden: tuple[int, ...],
    session: Session,
    *,
    unpenalised: int = 0,
    from_linear: bool = False,
) -> Chain:
    """`values` is [rows, variables]; `held_out` [members, rows] sets the ensemble's size.

    `from_linear` starts numeric variables from a ridge regression, for a context that explains most
    of them, as a past visit does.
    """
    members, generator = len(held_out), session.generator
    chain = Chain.blank(variables, context.shape[1], members, hidden, unpenalised)
    links, sizes = chain.links, chain.network.sizes
    if not links:
        return chain
    uniform = torch.rand(values.shape, generator=generator)
    inputs, coded = encode_all(chain, values, context, uniform)
    seen = _seen_inputs(chain, values, inputs, held_out)
    chain = replace(chain, network=new_network(len(seen), sizes, generator, seen))
    _start(chain, inputs, coded, seen, held_out, from_linear=from_linear)
    if not seen.any():
        return chain

    reads = int(seen[:, : chain.context].sum(1).max()) + links[-1].start - chain.context
    narrowed = Narrowed.to(chain.network, seen)
    network, seen = narrowed.network(), seen.gather(1, narrowed.columns)
    objective = _LogScore(chain, narrowed, inputs, coded, int((~held_out[0]).sum()), session)
    trainable, first = network.trainable(seen), session.stage(0, 0.7)
    weights = train(network.weights, trainable, objective, ~held_out, held_out, _RATE, first)
    own = torch.ones_like(held_out) if members == 1 else ~held_out
    tuned = members == 1 or (from_linear and any(v.states > 2 for v in variables))
    if tuned and int(own[0].sum()) >= _ROWS_A_SLOPE * reads:
        # Stopping early weakens plain correlations too. Slopes are safe to fit to the end.
        slopes = network.trainable(seen, linear_only=True)
        weights = fine_tune(weights, slopes, objective, own, _RATE / 3, session.stage(0.7, 1))
    return replace(chain, network=narrowed.widen(network.with_weights(weights)))


def _seen_inputs(chain: Chain, values: Tensor, inputs: Tensor, held_out: Tensor) -> Tensor:
    """[units, inputs]: the earlier links and the context that matter to each link."""
    unpenalised, context = chain.unpenalised, inputs[:, : chain.context]
    seen = choose_parents(chain.links, inputs, chain.context).repeat(chain.members, 1, 1)
    for position, link in enumerate(chain.links if chain.context else ()):
        target = chain.variables[link.variable].features(values[:, link.variable])
        steps = screen(context[:, unpenalised:], target, context[:, :unpenalised], ~held_out)
        seen[:, position, unpenalised : chain.context] = steps.isfinite()
    return seen.flatten(0, 1)


def _start(
    chain: Chain,
    inputs: Tensor,
    coded: list[tuple[Tensor, Tensor]],
    seen: Tensor,
    held_out: Tensor,
    *,
    from_linear: bool,
) -> None:
    on_scale = []
    for position, link in enumerate(chain.links):
        variable, (state, latent) = chain.variables[link.variable], coded[link.variable]
        on_scale.append(rows := state == len(variable.atoms))
        if link.is_state:
            chain.biases(position).copy_(variable.shares.log())
            if variable.states == 2:
                read = seen[position :: len(chain.links)]
                start_binary(chain, position, inputs, state, read, held_out)
        elif from_linear:
            start_numeric(
                chain, position, inputs[rows, : link.start], latent[rows], held_out[:, rows]
            )
    if chain.members == 1 and not from_linear and not all(k.is_state for k in chain.links):
        start_all_numeric(chain, inputs, torch.stack(on_scale, 1), held_out[0])


class _LogScore(Objective):
    def __init__(
        self,
        chain: Chain,
        narrowed: Narrowed,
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
        self._network = narrowed.network()
        self._penalty = _SPARSITY / max(1, training_rows) ** 0.5
        self._inputs = NarrowedInputs(narrowed, inputs, chain.members, device)
        self._targets = torch.stack(targets, 1).to(device)
        self._scored = torch.stack(scored, 1).to(device)
        self._state_units = (counts > 0).nonzero()[:, 0].to(device)
        self._scale_units = (counts == 0).nonzero()[:, 0].to(device)
        unused = torch.arange(max(states))[:, None] >= counts[counts > 0][:, None, None]
        self._unused = (unused * -1e4).to(device)

    def score(self, weights: Tensor, rows: Tensor) -> Tensor:
        return self._score(self._network.with_weights(weights), rows)

    def loss(self, weights: Tensor, rows: Tensor, *drawn: Tensor) -> Tensor:
        network = self._network.with_weights(weights)
        sparsity = network.input_norms().sum() + network.parts[0].abs().sum() / 4
        return self._score(network, rows).mean(1).sum().add(sparsity, alpha=self._penalty)

    def _score(self, network: Network, rows: Tensor) -> Tensor:
        inputs, shifts = self._inputs.at(rows)
        outputs, targets = network(inputs), rows_of(self._targets, rows).mT.flatten(0, 1)
        targets = targets if shifts is None else targets - shifts
        log_density = torch.zeros_like(targets)
        if len(units := self._state_units):
            logits = outputs.index_select(0, units)[:, : self._unused.shape[1]]
            log_shares = (logits + self._unused).log_softmax(1)
            chosen = log_shares.gather(1, targets[units].long()[:, None])[:, 0]
            log_density = log_density.index_copy(0, units, chosen)
        if len(units := self._scale_units):
            mixed = heads.mixture_log_density(outputs.index_select(0, units), targets[units])
            log_density = log_density.index_copy(0, units, mixed)
        return -log_density * rows_of(self._scored, rows).transpose(1, 2).flatten(0, 1)
