"""Replaces parts of a fitted model's past, and builds a copula to stand in h's place."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.errors import RefusalError
from cohortsmith.frengression.calibration.dependence import Copula, ranked
from cohortsmith.frengression.calibration.ranks import PARTICLES
from cohortsmith.frengression.data.variable import features
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.past.chain import Chain
from cohortsmith.frengression.past.fit import MATCHING_ROWS, match_first_visit
from cohortsmith.frengression.past.matching import NEVER
from cohortsmith.frengression.simulation.course import natural
from cohortsmith.frengression.simulation.noise import Noise, SobolNoise
from cohortsmith.frengression.simulation.simulator import ModelSimulator

_QUANTILES = 1023  # normal scores out to 3.1, in a small table


def _with_assignment(
    model: Frengression, change: Callable[[Chain, list[int]], Chain]
) -> Frengression:
    plan = model.design.plan
    stages = [
        replace(
            stage,
            early=change(stage.early, plan.decided(number, "early")),
            late=change(stage.late, plan.decided(number, "late")),
        )
        for number, stage in enumerate(model.stages)
    ]
    return replace(model, stages=tuple(stages))


def with_strength(model: Frengression, strength: float) -> Frengression:
    """At the first visit, each treatment keeps the distribution that it has in the data."""
    scaled = _with_assignment(model, lambda chain, _: replace(chain, strength=strength))
    first, *later = scaled.stages
    design = model.design.of_past or model.design
    matched = match_first_visit(design, model.baseline, first, 0, only_treatments=True)
    return replace(scaled, stages=(matched, *later))


def randomised(model: Frengression, treatment: int, shares: Tensor) -> Frengression:
    """`shares` has the probability of each arm, wherever the data have a choice of arms."""

    def change(chain: Chain, due: list[int]) -> Chain:
        if treatment not in due:
            return chain
        variables, index = list(chain.variables), due.index(treatment)
        own = shares[variables[index].atoms.long()]
        if len(own) == 1:
            return chain
        if not own.any():
            raise RefusalError(
                "At some visit, nobody had any of these arms. Add one that they had."
            )
        position = [link.variable for link in chain.links].index(index)
        chain = replace(chain, network=chain.network.with_weights(chain.network.weights.clone()))
        chain.network.weights[position :: len(chain.links)] = 0
        chain.biases(position).copy_(own.log().clamp(min=NEVER))
        if chain.offsets is None:
            return chain
        return replace(chain, offsets=chain.offsets.index_fill(1, torch.tensor(position), 0))

    return _with_assignment(model, change)


def fit_copula(
    model: Frengression, columns: list[int], correlations: list[float], *, cloned: bool
) -> Copula:
    """Weights that give eta these correlations with the columns' normal scores.

    They are worked out on subjects as the model treats them, net of the modifiers.
    """
    simulation, design = ModelSimulator(model, model), model.design
    noise = SobolNoise(0, 0, MATCHING_ROWS, "copula")
    subjects = simulation.draw_baseline(noise, {})
    visits = torch.empty(1, noise.rows, 0)
    if max(columns) >= len(design.baseline):
        visits = simulation.follow(subjects, Noise(0, 0, noise.rows, "copula"), natural).covariates
    modifiers = features(design.baseline[: design.modifiers], subjects.values).double()
    known = torch.cat([torch.ones(noise.rows, 1), modifiers], 1)
    wanted = torch.tensor(correlations, dtype=torch.float64) / (_rank_fidelity() if cloned else 1)
    found = [
        _weights(torch.cat([subjects.values, each], 1)[:, columns], known, wanted)
        for each in visits
    ]
    quantiles, weights, spreads = (
        torch.stack(part).expand(design.plan.visits, *part[0].shape)
        for part in zip(*found, strict=True)
    )
    return Copula(tuple(columns), quantiles, weights, spreads)


def _weights(values: Tensor, known: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    levels = torch.arange(1, _QUANTILES + 1).double() / (_QUANTILES + 1)
    quantiles = values.nanquantile(levels, 0, interpolation="lower").T.nan_to_num(0.0).contiguous()
    scores = torch.stack(list(map(ranked, values.T, quantiles)), 1)
    spreads = scores.std(0)
    # A covariate that a visit does not measure ties nothing there.
    wanted, spreads = wanted * (spreads > 1e-9), spreads.clamp(min=1e-9)
    net = (scores - known @ torch.linalg.lstsq(known, scores, driver="gelsd").solution) / spreads
    weights = torch.linalg.solve(net.T @ net / len(net) + 1e-9 * torch.eye(len(wanted)), wanted)
    explained = weights @ wanted
    if explained >= 0.999:
        raise RefusalError(
            "These correlations cannot hold together: given those among the covariates, they would "
            f"explain {min(float(explained), 99):.0%} of the outcome's variance. Scale them by "
            f"{0.995 / float(explained) ** 0.5:.2g} or less."
        )
    return quantiles, weights / spreads, (1 - explained).sqrt()


def _rank_fidelity() -> float:
    """The correlation of a normal with the normal score of its jittered rank among clones."""
    edges = normal.quantile(torch.linspace(0, 1, PARTICLES + 1, dtype=torch.float64))
    within = -normal.density(edges).diff() * PARTICLES
    draws = SobolNoise(0, 0, 4096).normal("order statistics", PARTICLES).sort(0).values
    return float((draws.mean(1) * within).mean())
