"""Fits g, and the processes that decide what is recorded."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression import folds
from cohortsmith.frengression.chain import Chain
from cohortsmith.frengression.chain_fit import fit_chain
from cohortsmith.frengression.history import Design, History
from cohortsmith.frengression.matching import match_marginals, match_visits
from cohortsmith.frengression.model import Stage
from cohortsmith.frengression.noise import EvenNoise
from cohortsmith.frengression.observations import Observations, Rows, Step, describe_columns
from cohortsmith.frengression.training import Session
from cohortsmith.frengression.variable import Kind, Variable, on_best_scale

MATCHING_ROWS = 2**14
_FLAG: Kind = "nominal"

Sessions = Callable[[str], Session]


def fit_baseline(
    variables: tuple[Variable, ...], values: Tensor, groups: Tensor, seed: int, session: Session
) -> Chain:
    noise = EvenNoise(seed, 0, MATCHING_ROWS, "matching/z")
    nothing, held_out = torch.empty(len(values), 0), folds.held_out_once(groups)
    chain = fit_chain(variables, values, nothing, held_out, (24,), session)
    return match_marginals(chain, torch.empty(noise.rows, 0), noise)


def fit_stage(
    data: Observations,
    seen: dict[tuple[Step, int], Rows],
    number: int,
    groups: Tensor,
    sessions: Sessions,
) -> Stage:
    """A stage with everything but its outcomes."""
    once, by_member = folds.held_out_once(groups), folds.held_out_by_member(groups)

    def fit(step: Step, values: Tensor, kinds: tuple[Kind, ...], session: Session) -> Chain:
        rows, is_treatment = seen[step, number], step in ("early", "late")
        held_out = (by_member if is_treatment or step == "covariates" else once)[:, rows.subjects]
        values, context = rows.of(values), rows.context
        variables = describe_columns(values, kinds)
        if number:
            variables = tuple(
                on_best_scale(*pair, context) for pair in zip(variables, values.T, strict=True)
            )
        chain = fit_chain(
            variables,
            values,
            context,
            held_out,
            (24, 24) if is_treatment else (24,),
            session,
            leading=rows.inputs.leading,
            from_linear=step == "covariates" or number > 0,
        )
        if number and chain.links:
            return match_visits(chain, values, context, rows.visits, data.plan.visits)
        return chain

    def treatments(step: Step, session: Session) -> Chain:
        due = data.plan.decided(number, early=step == "early")
        kinds = tuple(data.treatment_kinds[k] for k in due)
        return fit(step, data.treatments[..., due], kinds, session)

    due = list(data.repeated_covariates if number else range(data.plan.covariates))
    kinds = tuple(data.covariate_kinds[k] for k in due)
    covariates = fit("covariates", data.covariates[..., due], kinds, sessions("covariates"))
    session = sessions("assignment")
    early, late = (
        treatments("early", session.stage(0, 0.3)),
        treatments("late", session.stage(0.3, 1)),
    )
    session, flags = sessions("missingness"), data.outcomes.isnan().double()
    attendance = fit("attendance", data.attendance[..., None], (_FLAG,), session.stage(0, 0.5))
    missingness = fit("outcomes", flags, (_FLAG,) * data.plan.outcomes, session.stage(0.5, 1))
    outcomes = (0.0,) * data.plan.outcomes
    return Stage(
        attendance, early, covariates, late, outcomes, torch.eye(len(outcomes)), missingness
    )


def match_first_visit(
    design: Design, baseline: Chain, stage: Stage, seed: int, *, only_treatments: bool = False
) -> Stage:
    """Gives each column its observed law among simulated subjects, in causal order."""
    noise = EvenNoise(seed, 0, MATCHING_ROWS, "matching")
    history = History(design, baseline.draw(torch.empty(noise.rows, 0), noise.within("z")).values)

    def matched(chain: Chain, name: str, due: list[int]) -> tuple[Chain, dict[int, Tensor]]:
        kept = only_treatments and name not in ("early", "x")
        if not chain.variables or (kept and not due):
            return chain, {}
        context = history.at_visit(0).for_association()[0]
        chain = chain if kept else match_marginals(chain, context, noise.within(name))
        drawn = list(chain.draw(context, noise.within(name)).values.T) if due else []
        return chain, dict(zip(due, drawn, strict=True))

    attendance, _ = matched(stage.attendance, "attendance", [])
    early, drawn = matched(stage.early, "early", design.plan.decided(0, early=True))
    history.add_treatments(drawn)
    covariates, drawn = matched(stage.covariates, "covariates", list(range(design.plan.covariates)))
    history.add_covariates(drawn)
    late, drawn = matched(stage.late, "x", design.plan.decided(0, early=False))
    history.add_treatments(drawn)
    missingness, _ = matched(stage.missingness, "r", [])
    return replace(
        stage,
        attendance=attendance,
        early=early,
        covariates=covariates,
        late=late,
        missingness=missingness,
    )
