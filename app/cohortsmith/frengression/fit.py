"""The order in which a frengression is fitted: g, then f and h, then what ties them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression import folds
from cohortsmith.frengression.chain_fit import fit_chain, match_marginals
from cohortsmith.frengression.copula import fit_noise_factor
from cohortsmith.frengression.correction import correct
from cohortsmith.frengression.noise import EvenNoise, Noise
from cohortsmith.frengression.outcome import Inputs, Outcome
from cohortsmith.frengression.outcome_fit import fit_outcome
from cohortsmith.frengression.response import describe_response
from cohortsmith.frengression.simulator import Frengression
from cohortsmith.frengression.training import Session
from cohortsmith.frengression.variable import Kind, describe_variable, features

_MATCHING_ROWS = 2**14
_INTERVENED_ROWS = 2**13
_ASSIGNMENT_DRAWS = 8
_COPULA_ROWS = 20_000


@dataclass(frozen=True)
class Observations:
    """Values [subjects, columns]. Modifiers are the first covariates. Treatments are complete."""

    covariates: Tensor
    covariate_kinds: tuple[Kind, ...]
    modifiers: int
    treatments: Tensor
    treatment_kinds: tuple[Kind, ...]
    outcomes: Tensor
    discrete_outcomes: tuple[bool, ...]


@dataclass(frozen=True)
class Fit:
    """`expected_treatments` holds, for each treatment, its features' cross-fitted means."""

    model: Frengression
    expected_treatments: tuple[Tensor, ...]


def fit_frengression(
    data: Observations,
    *,
    seed: int,
    device: torch.device,
    pre_additive: bool = False,
    max_steps: int = 4000,
    report: Callable[[str, float], None] = lambda stage, done: None,
) -> Fit:
    generator = torch.Generator().manual_seed(seed)

    def stage(name: str, start: float, stop: float) -> Session:
        session = Session(generator, device, max_steps, lambda done: report(name, done))
        session.report(start)
        return session.stage(start, stop)

    groups = folds.assign_groups(_strata(data), generator)
    held_out = folds.held_out_by_member(groups)
    model = _fit_past(data, groups, seed, stage)
    inputs = model.inputs(data.covariates, data.treatments)
    expected, instruments = _cross_fit_assignment(model, inputs, held_out, seed)
    intervened = _intervened(model, data, seed, generator)

    outcomes = []
    session = stage("outcomes", 0.5, 0.98)
    count = len(data.discrete_outcomes)
    for k, discrete in enumerate(data.discrete_outcomes):
        rows = (~data.outcomes[:, k].isnan()).nonzero()[:, 0]
        values, seen = data.outcomes[rows, k], inputs.take(rows[None])
        response = describe_response(
            values,
            seen.for_association()[0],
            discrete=discrete,
            dosed="dose" in data.treatment_kinds,
        )
        part = session.stage(k / count, (k + 1) / count)
        outcome = fit_outcome(
            response, values, seen, intervened, held_out[:, rows], part, pre_additive=pre_additive
        )
        if not pre_additive:
            outcome = correct(outcome, values, seen, instruments[rows], held_out[:, rows])
        outcomes.append(outcome)
    factor = _fit_copula(outcomes, data.outcomes, inputs, generator)
    return Fit(replace(model, outcomes=tuple(outcomes), noise_factor=factor), expected)


def _strata(data: Observations) -> Tensor:
    """Arms, and within them whether outcomes were seen. Never the outcomes' values."""
    arms = [k for k, kind in enumerate(data.treatment_kinds) if kind == "nominal"]
    keys = torch.cat([data.treatments[:, arms], data.outcomes.isnan().double()], 1)
    strata: Tensor = keys.unique(dim=0, return_inverse=True)[1]
    return strata


def _fit_past(
    data: Observations, groups: Tensor, seed: int, stage: Callable[[str, float, float], Session]
) -> Frengression:
    """A model with everything but its outcomes."""
    noise = EvenNoise(seed, 0, _MATCHING_ROWS, "matching")
    once, by_member = folds.held_out_once(groups), folds.held_out_by_member(groups)

    z = [
        describe_variable(*pair)
        for pair in zip(data.covariates.T, data.covariate_kinds, strict=True)
    ]
    nothing = torch.empty(len(groups), 0)
    covariates = fit_chain(z, data.covariates, nothing, once, (24,), stage("covariates", 0.0, 0.25))
    covariates = match_marginals(covariates, torch.empty(noise.rows, 0), noise.within("z"))
    real_z = features(z, data.covariates)
    drawn_z = features(z, covariates.draw(torch.empty(noise.rows, 0), noise.within("z")).values)

    x = [
        describe_variable(*pair)
        for pair in zip(data.treatments.T, data.treatment_kinds, strict=True)
    ]
    session = stage("assignment", 0.25, 0.45)
    assignment = fit_chain(x, data.treatments, real_z, by_member, (24, 24), session)
    assignment = match_marginals(assignment, drawn_z, noise.within("x"))
    drawn_x = features(x, assignment.draw(drawn_z, noise.within("x")).values)

    absent = data.outcomes.isnan().double()
    flags = [describe_variable(column, "nominal") for column in absent.T]
    context = torch.cat([features(x, data.treatments), real_z], 1)
    missingness = fit_chain(flags, absent, context, once, (16,), stage("missingness", 0.45, 0.5))
    missingness = match_marginals(missingness, torch.cat([drawn_x, drawn_z], 1), noise.within("r"))
    return Frengression(covariates, data.modifiers, assignment, (), torch.empty(0), missingness)


def _cross_fit_assignment(
    model: Frengression, inputs: Inputs, held_out: Tensor, seed: int
) -> tuple[tuple[Tensor, ...], Tensor]:
    """Expected treatment features, and the contrasts less their expectation.

    Each subject's come from the members that did not train on it.
    """
    chain, contrasts = model.assignment, inputs.contrasts()[0]
    total = torch.zeros_like(contrasts)
    for member, chosen in enumerate(held_out):
        for rows in chosen.nonzero()[:, 0].split(8192):
            part = inputs.take(rows.repeat(_ASSIGNMENT_DRAWS)[None])
            noise = _StratifiedNoise(seed, int(rows[0]), _ASSIGNMENT_DRAWS * len(rows), f"{member}")
            drawn = chain.member(member).draw(part.covariates[0], noise).values
            columns = zip(chain.variables, drawn.T, strict=True)
            part = replace(
                part, treatments=tuple(v.features(column)[None] for v, column in columns)
            )
            total[rows] += part.contrasts()[0].unflatten(0, (_ASSIGNMENT_DRAWS, -1)).mean(0)
    expected = total / held_out.sum(0)[:, None]
    untreated = 1 + inputs.modifiers.shape[2]
    widths = [part.shape[2] for part in inputs.treatments]
    treatments = expected[:, untreated : untreated + sum(widths)].split(widths, 1)
    instruments = contrasts - expected
    instruments[:, :untreated] = contrasts[:, :untreated]
    return tuple(treatments), instruments


@dataclass(frozen=True)
class _StratifiedNoise(Noise):
    """For subjects repeated draw by draw: a subject's draws fall one in each stratum."""

    def uniform(self, name: str, columns: int) -> Tensor:
        within = super().uniform(name, columns).view(columns, _ASSIGNMENT_DRAWS, -1)
        strata = super().uniform(f"{name}/strata", columns).view_as(within).argsort(1)
        return ((strata + within) / _ASSIGNMENT_DRAWS).flatten(1)


def _intervened(
    model: Frengression, data: Observations, seed: int, generator: torch.Generator
) -> Inputs:
    """Real modifiers and treatments, each with two draws of the covariates under do(x)."""
    rows = torch.randint(len(data.treatments), (_INTERVENED_ROWS,), generator=generator)
    noise = Noise(seed, 0, _INTERVENED_ROWS, "intervened")
    modifiers = {k: data.covariates[rows, k] for k in range(data.modifiers)}
    first = model.covariates.draw(torch.empty(noise.rows, 0), noise, forced=modifiers)
    second = model.clone(first, noise.within("second"))
    return model.inputs(first.values, data.treatments[rows], (second,))


def _fit_copula(
    outcomes: list[Outcome], values: Tensor, inputs: Inputs, generator: torch.Generator
) -> Tensor:
    rows = torch.randperm(len(values), generator=generator)[:_COPULA_ROWS]
    rows = rows[: len(rows) // folds.MEMBERS * folds.MEMBERS].view(folds.MEMBERS, -1)
    stretches = []
    for outcome, column in zip(outcomes, values.T, strict=True):
        seen = column[rows]
        ends = torch.stack(outcome.response.scale.encode(seen.nan_to_num(0.0)), 1)
        xi = outcome.law(inputs.take(rows)).xi_at(ends.clamp(-1e3, 1e3).float()).double().mT
        unknown = xi.new_tensor([-math.inf, math.inf])
        stretches.append(torch.where(seen.isnan()[..., None], unknown, xi).flatten(0, 1))
    low, high = torch.stack(stretches).unbind(2)
    return fit_noise_factor(low, high, generator)
