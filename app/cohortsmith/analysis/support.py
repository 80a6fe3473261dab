"""Whether the data hold enough subjects who were treated as a regime says."""

import json
from collections.abc import Iterator

import torch
from pydantic_core import to_jsonable_python
from torch import Tensor

from cohortsmith.analysis.integration import Integrator
from cohortsmith.errors import Notice
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.simulation.course import Course, Treatments, run
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.walk import Walk
from cohortsmith.model.sampling.regime import Regime

_ROWS = 48 * MEMBERS  # a warning needs only a rough share
_DRAWS = 12  # of each subject's usual treatment
_FEWEST_FOLLOWERS = 20  # as few as a fit would refuse
_SMALL_SHARE = 0.1  # so that a small study's own arms are not warned of
_UNUSUAL_SPREADS = 3.5  # wide, since the spread comes from few draws
_MOST_UNUSUAL = 0.2  # any fixed dose is unusual for some


class _ComparingWalk(Walk):
    """Wherever a treatment is set, it asks what the subject would usually have been given."""

    def __init__(self, model: Frengression, baseline: Tensor, noise: Noise) -> None:
        super().__init__(model, baseline, noise)
        self.following = torch.ones(noise.rows)
        self.unusual_doses: list[Tensor] = []

    def draw_treatments(self, visit: int, due: list[int], forced: Treatments) -> Treatments:
        if forced:
            noise = Noise(0, 0, _DRAWS * self.noise.rows, "usual")
            usual = self.choose(visit, due, {}, self.context(visit).repeat(_DRAWS, 1), noise)
            agrees = torch.ones(_DRAWS, self.noise.rows, dtype=torch.bool)
            for index, values in forced.items():
                draws = usual[index].view(_DRAWS, -1)
                if self.model.design.treatments[index].kind == "dose":
                    self.unusual_doses.append(
                        (values - draws.mean(0)).abs() > _UNUSUAL_SPREADS * draws.std(0)
                    )
                else:
                    agrees &= draws == values
            self.following *= agrees.float().mean(0)
        return super().draw_treatments(visit, due, forced)


def weak_support(integrator: Integrator, regime: Regime) -> Iterator[Notice]:
    """With one decision and nothing after it, the fit's own warnings on overlap say this."""
    model = integrator.model.fitted
    if not model.design.has_feedback or not regime.settings:
        return
    baseline = integrator.some_subjects(_ROWS)
    walk, plan = _ComparingWalk(model, baseline, Noise(0, 0, _ROWS, "support")), model.design.plan
    run(plan, walk, Course.blank(plan, baseline), regime.policy)
    share = float(walk.following.mean())
    followers = share * integrator.share * integrator.model.subjects
    unusual = float(torch.cat(walk.unusual_doses).float().mean()) if walk.unusual_doses else 0.0
    if followers < _FEWEST_FOLLOWERS and share < _SMALL_SHARE:
        cause = f"about {followers:.0f} of the study's subjects would have followed it throughout"
    elif unusual > _MOST_UNUSUAL:
        cause = f"{unusual:.0%} of its doses are far from any that such subjects were given"
    else:
        return
    named = json.dumps(to_jsonable_python(regime.echo), ensure_ascii=False)
    detail = (
        f"The data hardly support the regime {named}: {cause}. Its figures are true of the "
        "samples, but rest on the model's form, and their intervals may be too narrow."
    )
    yield Notice(code="weak_support", detail=detail)
