"""Fits g, and the processes that decide what is recorded."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.grid import Anchors, as_gaps
from cohortsmith.frengression.data.history import FeatureDesign, History
from cohortsmith.frengression.data.plan import Step
from cohortsmith.frengression.data.training_data import StepRows, TrainingData, describe_columns
from cohortsmith.frengression.data.variable import Variable, describe_variable, on_best_scale
from cohortsmith.frengression.debiasing import folds
from cohortsmith.frengression.model import Stage
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.frengression.past.chain import Chain
from cohortsmith.frengression.past.correction import correct_chain
from cohortsmith.frengression.past.matching import match_marginals, match_visits
from cohortsmith.frengression.past.training import fit_chain
from cohortsmith.frengression.simulation.noise import SobolNoise

MATCHING_ROWS = 2**14  # Sobol points enough to match a share to about 0.1%
HIDDEN = 24  # a link reads few inputs, so a narrow layer serves
# The noise's names, on which a seeded fit depends.
_MATCHING_NAMES = {"late": "x", "outcomes": "r"}


def fit_baseline(
    variables: tuple[Variable, ...],
    values: Tensor,
    groups: Tensor,
    seed: int,
    session: Session,
    anchors: Anchors = (),
) -> Chain:
    nothing, held_out = torch.empty(len(values), 0), folds.held_out_once(groups)
    values, own = as_gaps(values, anchors), list(variables)
    for index, _, _ in anchors:
        own[index] = describe_variable(values[:, index], "numeric")
    chain = fit_chain(own, values, nothing, held_out, (HIDDEN,), session)
    return match_baseline(replace(chain, gaps=anchors), seed)


def match_baseline(chain: Chain, seed: int) -> Chain:
    noise = SobolNoise(seed, 0, MATCHING_ROWS, "matching/z")
    return replace(match_marginals(replace(chain, gaps=()), noise), gaps=chain.gaps)


def fit_stage(
    design: FeatureDesign,
    data: TrainingData,
    seen: dict[tuple[Step, int], StepRows],
    number: int,
    groups: Tensor,
    sessions: Callable[[str], Session],
) -> Stage:
    """A stage with everything but its outcomes."""
    once, by_member = folds.held_out_once(groups), folds.held_out_by_member(groups)

    def fit(step: Step, session: Session) -> Chain:
        rows, is_treatment = seen[step, number], step in ("early", "late")
        held_out = (by_member if is_treatment or step == "covariates" else once)[:, rows.subjects]
        values, kinds = data.of_step(step, design.due(number, step))
        values, context = rows.of(values), rows.context
        variables = describe_columns(values, kinds)
        if number:
            pairs = zip(variables, values.T, strict=True)
            variables = tuple(on_best_scale(*pair, context) for pair in pairs)
        chain = fit_chain(
            variables,
            values,
            context,
            held_out,
            (HIDDEN,) * (1 + is_treatment),
            session,
            unpenalised=rows.inputs.unpenalised,
            from_linear=step == "covariates" or number > 0,
        )
        treatments = 0
        if step == "covariates" and chain.links:
            chain = correct_chain(chain, values, context, held_out)
            treatments = sum(part.shape[2] for part in rows.inputs.treatments)
        if number and chain.links:
            return match_visits(chain, values, context, rows.visits, data.plan.visits, treatments)
        return chain

    chains: dict[Step, Chain] = {"covariates": fit("covariates", sessions("covariates"))}
    session = sessions("assignment")
    chains["early"] = fit("early", session.stage(0, 0.3))
    chains["late"] = fit("late", session.stage(0.3, 1))
    session = sessions("missingness")
    chains["attendance"] = fit("attendance", session.stage(0, 0.5))
    chains["outcomes"] = fit("outcomes", session.stage(0.5, 1))
    return Stage.of_chains(chains, (0.0,) * data.plan.outcomes)


def match_first_visit(
    design: FeatureDesign,
    baseline: Chain,
    stage: Stage,
    seed: int,
    *,
    only_treatments: bool = False,
) -> Stage:
    """Gives each column its observed law among simulated subjects, in causal order."""
    noise, chains = SobolNoise(seed, 0, MATCHING_ROWS, "matching"), stage.chains
    history = History(design, baseline.draw(noise.within("z")).values)
    for step, chain in chains.items():
        own, due = noise.within(_MATCHING_NAMES.get(step, step)), design.due(0, step)
        context = history.at_visit(0).for_association()[0]
        if step in ("early", "late") or not only_treatments:
            chains[step] = chain = match_marginals(chain, own, context)
        if due:
            add = history.add_covariates if step == "covariates" else history.add_treatments
            add(history.carry_forward(due, chain.draw(own, context).values.T))
    return Stage.of_chains(chains, stage.outcomes, stage.noise_factor)
