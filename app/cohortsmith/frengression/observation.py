"""What gets recorded: attendance, missing outcomes and censoring, each given the recorded past."""

import math

import torch
from torch import Tensor

from cohortsmith.frengression import heads
from cohortsmith.frengression.course import Course, Seen
from cohortsmith.frengression.events import Events, exponential
from cohortsmith.frengression.history import History
from cohortsmith.frengression.model import ATTENDED, GONE, Frengression
from cohortsmith.frengression.noise import Noise


def observe(model: Frengression, course: Course, noise: Noise) -> Seen:
    plan, events, seen = model.design.plan, model.events, Seen.everything(course)
    if not any(s.attendance.links or s.missingness.links for s in model.stages) and not (
        events and events.censoring
    ):
        return seen
    history = History(model.design, course.baseline)
    for step in range(max(plan.visits, plan.periods)):
        if step < plan.visits:
            _attend(model, course, history, step, noise.within(f"recording {step}"), seen)
        if events and step < plan.periods:
            torch.minimum(seen.censored, _censor(events, history, step, noise), out=seen.censored)
    if events:
        shares = events.reasons.log()[:, None].expand(-1, noise.rows)
        seen.reason.copy_(heads.pick(shares, noise.uniform("reason", 1)[0]))
    return seen


def _attend(
    model: Frengression, course: Course, history: History, visit: int, noise: Noise, seen: Seen
) -> None:
    plan, stage = model.design.plan, model.stage(visit)
    if stage.attendance.links:
        context = history.at_visit(visit).for_association()[0]
        state = stage.attendance.draw(context, noise.within("attendance"), visit=visit).values[:, 0]
        seen.gone[visit] = (state == GONE) | seen.gone[visit - 1]
        seen.attended[visit] = (state == ATTENDED) & ~seen.gone[visit]
    attended = seen.attended[visit]

    def recorded(values: Tensor, due: list[int], repeated: tuple[int, ...]) -> dict[int, Tensor]:
        masked = values[visit].masked_fill(~attended[:, None], math.nan)
        return {k: (masked if k in repeated else values[visit])[:, k] for k in due}

    due = [*plan.decided(visit, early=True), *plan.decided(visit, early=False)]
    history.add_treatments(recorded(course.treatments, due, plan.repeated))
    repeated = model.design.repeated_covariates
    history.add_covariates(
        recorded(course.covariates, model.covariates_due(visit), repeated), attended
    )
    if stage.missingness.links:
        context = history.at_visit(visit).for_association()[0]
        drawn = stage.missingness.draw(context, noise.within("missingness"), visit=visit)
        seen.missing[visit] = drawn.values > 0
    hidden = seen.missing[visit] | ~attended[:, None]
    history.add_outcomes(course.outcomes[visit].masked_fill(hidden, math.nan), attended)


def _censor(events: Events, history: History, period: int, noise: Noise) -> Tensor:
    if events.censoring is None:
        return torch.tensor(math.inf, dtype=torch.float64)
    hazard = events.cumulative(events.censoring, period, history.in_period(period))
    ticks = hazard.reached(exponential(noise.uniform(f"censoring {period}", 1))[None]).flatten()
    return events.time_of((ticks / events.censoring_ticks).ceil() * events.censoring_ticks)
