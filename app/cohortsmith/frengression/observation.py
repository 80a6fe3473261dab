"""What gets recorded: attendance, missing outcomes and censoring, each given the recorded past."""

import math

from torch import Tensor

from cohortsmith.frengression import heads
from cohortsmith.frengression.course import Course, Seen
from cohortsmith.frengression.events import exponential, stretch_of
from cohortsmith.frengression.history import History
from cohortsmith.frengression.model import ATTENDED, GONE, Frengression
from cohortsmith.frengression.noise import Noise


def observe(model: Frengression, course: Course, noise: Noise) -> Seen:
    plan, events, seen = model.design.plan, model.events, Seen.everything(course)
    if not events and not any(s.attendance.links or s.missingness.links for s in model.stages):
        return seen
    history, ticks = History(model.design, course.baseline), seen.censored.clone()
    for step in range(max(plan.visits, plan.periods)):
        if step < plan.visits:
            _attend(model, course, history, step, noise.within(f"recording {step}"), seen)
        if events and events.censoring and step < plan.periods:
            hazard = events.cumulative(events.censoring, step, history.in_period(step))
            drawn = exponential(noise.uniform(f"censoring {step}", 1))[None]
            ticks = ticks.minimum(hazard.reached(drawn).flatten())
    if events:
        ticks = (ticks / events.censoring_ticks).ceil() * events.censoring_ticks
        seen.censored.copy_(events.time_of(ticks))
        last = (~seen.gone).sum(0).double() if events.grid is None else ticks
        shares = events.reasons[stretch_of(last, events.mesh[list(events.edges)])]
        seen.reason.copy_(heads.pick(shares.log().T, noise.uniform("reason", 1)[0]))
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
