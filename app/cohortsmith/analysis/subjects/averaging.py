"""Margins for uploaded subjects: the average of their own laws."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cohortsmith.analysis.among import NOBODY, Among, by_weight
from cohortsmith.analysis.integration import REPLICATES, Integrator, Results, Wanted, joined
from cohortsmith.analysis.statistics import PotentialOutcome, weighted_quantiles
from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.analysis.subjects.paths import SubjectPaths
from cohortsmith.errors import Faults, InvalidError
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.simulation.noise import PathNoise
from cohortsmith.model.field import Numbers
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.sampling.eligibility import Eligibility
from cohortsmith.model.sampling.regime import Regime
from cohortsmith.spec.queries import AnalysisRequest

_MOST_WORK = 2 * 10**8  # simulated visits: some minutes, in which the caller hears nothing
_SUMMARY_ROWS = 2048  # of each member's draws that are kept, over all parts
_DESCRIBED = 4096  # subjects that stand for all, in working out an interval


def check_selection(request: AnalysisRequest, faults: Faults, where: str) -> None:
    for name in ("given", "at") if request.subjects else ():
        if getattr(request, name):
            message = f"`{name}` chooses among the model's subjects. Upload only those you want."
            faults.add([where, name], message)


def integrator_for(
    model: FittedModel,
    eligibility: Eligibility,
    wanted: Wanted,
    regimes: list[Regime],
    where: str,
    among: Among | None,
    subjects: Subjects | None,
) -> Integrator:
    if subjects is None:
        return Integrator(model, eligibility, wanted, regimes, where, among)
    return SubjectsIntegrator(model, eligibility, wanted, regimes, where, among, subjects)


class SubjectsIntegrator(Integrator):
    """The model's own population is still drawn, to say how unlike it these subjects are."""

    is_for_subjects = True

    def __init__(
        self,
        model: FittedModel,
        eligibility: Eligibility,
        wanted: Wanted,
        regimes: list[Regime],
        where: str,
        among: Among | None,
        subjects: Subjects,
    ) -> None:
        super().__init__(model, eligibility, wanted, regimes, where, among)
        self.subjects, self._paths = subjects, SubjectPaths(model, subjects, wanted, among)
        if subjects.count > (most := _MOST_WORK // sum(map(self._paths.work, regimes))):
            message = (
                f"This model can answer that for {most:,} subjects at once. Upload a sample of "
                "them, or average their predictions, which are streamed."
            )
            raise InvalidError.at("too_many_subjects", [where, "subjects"], message)

    @cached_property
    def people(self) -> Tensor:
        paths, values, weights = self._paths, [], []
        stride = -(-self.subjects.count // _DESCRIBED)
        for block, part in paths.parts():
            noise = PathNoise(0, block, MEMBERS * len(part), "subjects", MEMBERS)
            subjects, kept = paths.baseline(part, noise), slice(block % stride, len(part), stride)
            values.append(subjects.values[kept].clone())
            if self.among:
                weights.append(self.among.weights(subjects, noise).mean(0)[kept])
        people = torch.cat(values)
        return people[by_weight(torch.cat(weights), _DESCRIBED)] if weights else people

    def _integrate(self, regime: Regime) -> Results:
        parts = defaultdict[tuple[int, int], list[PotentialOutcome]](list)
        chances, total, outside = torch.zeros(()), torch.zeros(()), self.subjects.extrapolated
        for block, part in self._paths.parts():
            paths = self._paths.follow(block, part, regime)
            rows = -(-_SUMMARY_ROWS * len(part) // self.subjects.count)
            for key in self.wanted.outcomes:
                own = joined([tally.outcomes[key] for tally in paths.tallies])
                parts[key].append(_summary(own, rows, block))
            if self.wanted.ticks:
                means = torch.stack([torch.cat(tally.chances, 2) for tally in paths.tallies])
                chances = chances + means * paths.tallies[0].nodes.shape[2]
            total, outside = total + paths.weights, outside or paths.outside
        if not total.all():
            raise InvalidError.at("nobody_eligible", [self._where, "among"], NOBODY)
        outcomes = {key: _side_by_side(own) for key, own in parts.items()}
        if not self.wanted.ticks:
            return Results(outcomes, None, outside)
        chances = (chances / total[:, :, None, None]).expand(REPLICATES, -1, -1, -1)
        return Results(
            outcomes, self._risk(chances, chances.new_zeros(chances.shape[3], 1)), outside
        )


def _summary(outcome: PotentialOutcome, rows: int, block: int) -> PotentialOutcome:
    """The same law in so many `rows`, so that memory does not grow with the subjects."""
    weights = outcome.weights.sum(2, keepdims=True)
    means = (outcome.means * outcome.weights).sum(2, keepdims=True) / weights.clip(1e-300)
    if outcome.levels is not None or not outcome.spread.size:
        return PotentialOutcome(
            means, weights, outcome.spread.sum(3, keepdims=True), outcome.levels
        )
    draws = outcome.spread.reshape(*weights.shape[:2], -1)
    shares = np.broadcast_to(outcome.weights[:, :, None], outcome.spread.shape).reshape(draws.shape)
    # Each member and part takes its own place within a step, so that the tails are not cut off.
    offsets = ((block * MEMBERS + np.arange(MEMBERS)[:, None]) * 0.6180339887498949 + 0.5) % 1
    spread = weighted_quantiles(draws, shares, (np.arange(rows) + offsets) / rows)
    return PotentialOutcome(
        means.repeat(rows, 2), weights.repeat(rows, 2) / rows, spread[:, :, None], None
    )


def _side_by_side(parts: Sequence[PotentialOutcome]) -> PotentialOutcome:
    """An exact law has one replicate, which stands for them all."""

    def whole(arrays: list[Numbers]) -> Numbers:
        array = np.concatenate(arrays, -1)
        return np.broadcast_to(array, (REPLICATES, *array.shape[1:]))

    return replace(
        parts[0],
        means=whole([part.means for part in parts]),
        weights=whole([part.weights for part in parts]),
        spread=whole([part.spread for part in parts]),
    )
