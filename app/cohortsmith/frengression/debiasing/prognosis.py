"""Makes a main-effects regression on the samples give the coefficients that it gives on the data.

The correction does so among the real covariates. g smooths those, and a regression that misses a
curve depends on where its subjects lie. So the covariates' slopes are set once more, among
simulated subjects. Treatments' terms are left alone, and so is the average.
"""

from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.history import FeatureDesign, History
from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.data.training_data import FollowUp, TrainingData
from cohortsmith.frengression.debiasing.assignment import match_assignment
from cohortsmith.frengression.debiasing.correction import ENOUGH, estimable, with_slopes
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.numerics import glm
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.outcome.correction import NODES, mean_and_slope
from cohortsmith.frengression.simulation.noise import MemberNoise
from cohortsmith.frengression.simulation.walk import Walk
from cohortsmith.frengression.survival.hazards import Events, Hazard

_SIMULATED = 1024 * MEMBERS  # Sobol points, of which only the curves' noise is left
_MOST_SUBJECTS = 5000  # with more, that noise would outweigh what is mended
_ROUNDS = 3  # each leaves about a fifth of the gap
_LONGEST_STEP = 0.3  # on the latent scale; a longer one means that the regression is unstable


def match_prognosis(
    model: Frengression, data: TrainingData, seed: int, *, confounded: bool
) -> Frengression:
    """For a study whose covariates all come before its treatments.

    A `confounded` assignment is matched first, since the regression depends on it.
    """
    design, plan = model.design, model.design.plan
    if design.has_feedback or plan.early or len(data.baseline) > _MOST_SUBJECTS:
        return model
    noise = MemberNoise(seed, 0, _SIMULATED, "prognosis", MEMBERS, alike=False)
    baseline = model.g.baseline.draw(noise).values
    model = match_assignment(model, data, baseline) if confounded else model
    walk = Walk(model, baseline, noise)
    walk.draw_treatments(0, plan.decided(0, "late"), {})
    real = History(design, data.baseline)
    real.add_treatments(dict(enumerate(data.treatments[0].T)))
    terms = _Terms(design, real.at_visit(0), walk.history.at_visit(0))

    stage = model.stages[0]
    outcomes = tuple(
        _match_outcome(outcome, values, terms, walk.inputs(0))
        if isinstance(outcome, Outcome) and not outcome.keeps_margin
        else outcome
        for outcome, values in zip(stage.outcomes, data.outcomes[0].T, strict=True)
    )
    model = replace(model, stages=(replace(stage, outcomes=outcomes),))
    if data.follow_up is None or model.events is None or plan.outcomes:
        return model
    return replace(model, events=_match_event(model.events, data.follow_up, terms, walk.history))


class _Terms:
    """An intercept, treatments, then each covariate as a statistician would enter it."""

    def __init__(self, design: FeatureDesign, real: Inputs, simulated: Inputs) -> None:
        entered = []
        for variable in design.baseline:
            # A number's indicators stay out, but for that of a missing value.
            flags = [variable.kind == "nominal"] * variable.width
            if variable.kind != "nominal":
                flags[-1] = True
                if variable.atoms.isnan().any():
                    flags[len(variable.atoms) - 1 if variable.states > 2 else 0] = True
            entered += flags
        self._entered = torch.tensor(entered, dtype=torch.bool)
        self._entered[self._entered.clone()] = estimable(real.covariates[0][:, self._entered])
        self._free = self._entered.clone()
        self._free[: real.modifiers.shape[2]] = False
        self.real, self.simulated = self._of(real), self._of(simulated)
        self._covariates = simulated.covariates[0].double()

    def _of(self, inputs: Inputs) -> Tensor:
        columns = [inputs.contrasts()[..., :1], *inputs.treatments]
        return torch.cat([*columns, inputs.covariates[..., self._entered]], 2)[0].double()

    def can_fit(self, information: float) -> bool:
        size = int(torch.linalg.matrix_rank(self.real, rtol=1e-4)) - 1
        return bool(self._free.any()) and information >= ENOUGH * size

    def slopes(self, gap: Tensor) -> Tensor:
        """[members, covariates], from a gap in every coefficient."""
        slopes = gap.new_zeros(len(self._entered))
        slopes[self._entered] = gap[len(gap) - int(self._entered.sum()) :]
        slopes *= self._free
        reach = float((self._covariates @ slopes).std())
        return (slopes / max(1, reach / _LONGEST_STEP)).expand(MEMBERS, -1)


def _match_outcome(outcome: Outcome, values: Tensor, terms: _Terms, inputs: Inputs) -> Outcome:
    seen = ~values.isnan()
    levels, counts = values[seen].unique(return_counts=True)
    is_binary = len(levels) == 2
    if not terms.can_fit(int(counts.min() if is_binary else counts.sum())):
        return outcome
    origin, unit = (
        (levels[0], levels.diff()) if is_binary else (values.nanmean(), values[seen].std())
    )
    regress = glm.logistic if is_binary else glm.linear
    wanted = regress(terms.real[seen], (values[seen] - origin) / unit)
    ends = torch.tensor([-1.0, 1.0])[None, :, None]
    of_h = float(outcome.f(inputs)(ends).diff(dim=1).mean() / 2)
    first, slopes = mean_and_slope(outcome.law(inputs))
    slope, average = slopes.mean() / unit, (first.mean() - origin) / unit
    for done in range(_ROUNDS + 1):
        means = ((outcome.law(inputs).mean(NODES) if done else first).flatten() - origin) / unit
        # How far a shift of f moves the regression's linear predictor.
        gain = float(slope / ((means * (1 - means)).mean() if is_binary else 1))
        assert outcome.correction is not None
        correction, association = outcome.correction.clone(), outcome.association
        correction[:, 0] += float((average - means.mean()) / slope.clamp(min=1e-9))
        if done < _ROUNDS:
            gap = (wanted - regress(terms.simulated, means)) / max(gain * of_h, 1e-9)
            association = with_slopes(association, terms.slopes(gap))
        outcome = replace(outcome, association=association, correction=correction)
    return outcome


def _match_event(events: Events, data: FollowUp, terms: _Terms, history: History) -> Events:
    had_event, mesh = data.status == 0, events.mesh[:, None]
    if not terms.can_fit(int(had_event.sum())):
        return events
    within = (data.end > mesh[:-1]) & (data.end <= mesh[1:])
    # On average an event comes halfway through its tick.
    at_risk = (data.end - had_event / 2).minimum(mesh).diff(dim=0) - data.entry.minimum(mesh).diff(
        dim=0
    )
    wanted = glm.cox(terms.real, (within & had_event).double(), at_risk / mesh.diff(dim=0))
    others = [*events.causes[1:], *([events.censoring] if events.censoring else [])]

    def rises(hazard: Hazard) -> Tensor:
        """[cells, rows]."""
        members = len(hazard.correction)
        periods = [
            events.cumulative(hazard, p, history.in_period(p).by_member(members)).at(
                events.knots(p)
            )
            for p in range(len(events.edges) - 1)
        ]
        return torch.cat([each.diff(dim=1).transpose(0, 1).flatten(1) for each in periods])

    hazard, leaving, risks = events.causes[0], sum(map(rises, others), torch.zeros(())), None
    for done in range(_ROUNDS + 1):
        own = rises(hazard)
        total = (own + leaving).clamp(min=1e-12)
        exposure = (total - total.cumsum(0)).exp() * -torch.expm1(-total) / total
        # The baseline moves so that the hazard among those at risk stays as it was.
        pooled = (own * exposure).sum(1) / exposure.sum(1)
        risks = pooled if risks is None else risks
        steps = hazard.baseline.diff() * (risks / pooled).nan_to_num(1.0)
        hazard = replace(hazard, baseline=torch.cat([steps.new_zeros(1), steps.cumsum(0)]))
        if done < _ROUNDS:
            gap = wanted - glm.cox(terms.simulated, own * exposure, exposure)
            hazard = replace(hazard, network=with_slopes(hazard.network, terms.slopes(gap)))
    return replace(events, causes=(hazard, *events.causes[1:]))
