"""Takes each uploaded subject through the model, once with every member and often many times.

Predictions and margins both come from here, with the same noise, so that they agree.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.analysis.among import Among
from cohortsmith.analysis.integration import REPLICATES, Tally, Wanted, cut_time, random_nodes
from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.analysis.subjects.reading import Part
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.past.links import Draw
from cohortsmith.frengression.simulation.noise import Noise, PathNoise
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.sampling.regime import Regime

_ROWS, _FEWEST_ROWS = 2048, 64  # for each member, at once; costly models take fewer
_EVENT_COST = 2  # its cells of time take more memory than an outcome
_FEWEST_COPIES, _MOST_COPIES = 2, 32  # of a subject, for each member and replicate
_EVEN_NODES = 64  # for each member, which puts a quantile within 0.01 SD


@dataclass(frozen=True)
class Paths:
    """One part's laws under one regime. Each tally's rows are [copies, subjects].

    `weights` [tallies, members] sum the rows' weights. `outside` is as for a margin.
    """

    tallies: list[Tally]
    weights: Tensor
    outside: bool


class SubjectPaths:
    def __init__(
        self, model: FittedModel, subjects: Subjects, wanted: Wanted, among: Among | None = None
    ) -> None:
        self._model, self._subjects, self._wanted, self._among = model, subjects, wanted, among
        self.ticks, simulator = cut_time(model, wanted), model.simulator
        self._cost = simulator.cost * (_EVENT_COST if model.layout.event else 1)
        self._rows = max(_FEWEST_ROWS, _ROWS // self._cost)
        # A few subjects get more paths each, at no greater cost.
        self._copies = min(_MOST_COPIES, max(_FEWEST_COPIES, self._rows // subjects.count))
        plan, rules = simulator.model.design.plan, simulator.model.rules
        self._has_chance = bool(
            simulator.model.design.has_feedback
            or simulator.calibration
            or (rules and rules.outcomes)
            or (plan.periods and plan.outcomes)
            or (among and not among.by_propensity)
        )

    def is_exact(self, regime: Regime) -> bool:
        """Whether a subject's law needs no draw: nothing that it reads is left to chance."""
        return not self._has_chance and len(regime.settings) == len(self._model.layout.treatments)

    def work(self, regime: Regime) -> int:
        """How many visits are simulated for each subject."""
        return self._cost * MEMBERS * (1 if self.is_exact(regime) else REPLICATES * self._copies)

    def parts(self) -> Iterator[tuple[int, Part]]:
        return enumerate(self._subjects.reader.parts(self._rows // self._copies))

    def follow(self, block: int, part: Part, regime: Regime) -> Paths:
        exact = self.is_exact(regime)
        paths = MEMBERS * (1 if exact else self._copies)
        tallies, totals, outside = [], [], False
        for replicate in range(1 if exact else REPLICATES):
            noise = PathNoise(replicate, block, paths * len(part), "subjects", paths)
            subjects = self.baseline(part, noise)
            weights = torch.ones(MEMBERS, noise.rows // MEMBERS, dtype=torch.float64)
            if self._among:
                weights = self._among.weights(subjects, noise)
            nodes = _even_nodes(len(part)) if exact else random_nodes(noise)
            tally = Tally(
                self._wanted, nodes, self.ticks, self._model, weights, by_row=True, exact=exact
            )
            course = self._model.simulator.follow_by_member(
                subjects, noise, regime.policy, (), tally
            )
            outside = outside or regime.is_outside(course.treatments)
            tallies.append(tally)
            totals.append(weights.sum(1))
        return Paths(tallies, torch.stack(totals), outside)

    def baseline(self, part: Part, noise: Noise) -> Draw:
        """For rows that lie [paths, subjects]. Whatever is not known is drawn given the rest."""
        layout, chain = self._model.layout, self._model.simulator.model.baseline
        values = torch.from_numpy(self._subjects.values(part))
        known = [layout.covariates.index(name) for name in self._subjects.known]
        rows = torch.arange(len(part)).repeat(noise.rows // len(part))
        if len(known) == len(values):
            once = Noise(noise.seed, noise.block, len(part), "subjects/covariates")
            return replace(chain, rules=None).draw(once, forced=dict(enumerate(values))).take(rows)
        drawn = chain.draw(noise.within("covariates"), forced={k: values[k, rows] for k in known})
        drawn.values[:, known] = values[known][:, rows].T  # whether or not they keep the rules
        return drawn


def _even_nodes(rows: int) -> Tensor:
    """[members, nodes, rows]. Members' nodes interleave, so together they are even too."""
    places = torch.arange(_EVEN_NODES * MEMBERS).view(-1, MEMBERS).T + 0.5
    return normal.quantile(places / places.numel())[:, :, None].expand(-1, -1, rows)
