"""What gets recorded: attendance, missing outcomes and censoring, each given the recorded past."""

import math

from cohortsmith.frengression.data.history import History
from cohortsmith.frengression.data.plan import ATTENDED, GONE
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.past import heads
from cohortsmith.frengression.simulation.course import Course, Recorded
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.survival.hazards import exponential, stretch_of


def record(model: Frengression, course: Course, noise: Noise) -> Recorded:
    plan, events, recorded = model.design.plan, model.events, Recorded.everything(course)
    if not events and not any(s.attendance.links or s.missingness.links for s in model.stages):
        return recorded
    history, ticks = History(model.design, course.baseline), recorded.censored.clone()
    # What is not recorded is blanked in these copies before the history takes it in.
    values = [each.clone() for each in (course.covariates, course.treatments, course.outcomes)]
    repeated = (model.design.repeated_covariates, plan.repeated, range(plan.outcomes))
    for visit, step in history.replay(values[0], values[1], values[2], recorded.attended):
        stage, own = model.stage(min(visit, plan.visits - 1)), noise.within(f"recording {visit}")
        if step == "attendance" and stage.attendance.links:
            context = history.at_visit(visit).for_association()[0]
            drawn = stage.attendance.draw(own.within("attendance"), context, visit=visit).values
            recorded.gone[visit] = (drawn[:, 0] == GONE) | recorded.gone[visit - 1]
            recorded.attended[visit] = (drawn[:, 0] == ATTENDED) & ~recorded.gone[visit]
            for table, columns in zip(values, repeated, strict=True):
                for k in columns:
                    table[visit, :, k].masked_fill_(~recorded.attended[visit], math.nan)
        elif step == "outcomes" and stage.missingness.links:
            context = history.at_visit(visit).for_association()[0]
            drawn = stage.missingness.draw(own.within("missingness"), context, visit=visit).values
            recorded.missing[visit] = drawn > 0
            values[2][visit].masked_fill_(recorded.missing[visit], math.nan)
        elif step == "events" and events and events.censoring:
            hazard = events.cumulative(events.censoring, visit, history.in_period(visit))
            drawn = exponential(noise.uniform(f"censoring {visit}", 1))[None]
            ticks = ticks.minimum(hazard.reached(drawn).flatten())
    if events:
        ticks = (ticks / events.censoring_ticks).ceil() * events.censoring_ticks
        recorded.censored.copy_(events.time_of(ticks))
        last = (~recorded.gone).sum(0).double() if events.grid is None else ticks
        shares = events.reasons[stretch_of(last, events.mesh[list(events.edges)])]
        recorded.reason.copy_(heads.pick(shares.log().T, noise.uniform("reason", 1)[0]))
    return recorded
