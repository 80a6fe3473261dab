"""A fitted or derived frengression as a source of subjects."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import torch

from cohortsmith.frengression.calibration.build import Calibration
from cohortsmith.frengression.calibration.ranks import PARTICLES, CloneRanks, Ranks, TableRanks
from cohortsmith.frengression.calibration.targets import Target
from cohortsmith.frengression.calibration.walk import CalibratedWalk
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.past.links import Draw
from cohortsmith.frengression.simulation.course import Course, Extra, Policy, Recorded, Walker, run
from cohortsmith.frengression.simulation.noise import Noise, split_among_members
from cohortsmith.frengression.simulation.recording import record
from cohortsmith.frengression.simulation.walk import LawObserver, Walk


@dataclass(frozen=True)
class ModelSimulator:
    """`model` is `fitted` with any of its past replaced. `targets` stand in f's place."""

    model: Frengression
    fitted: Frengression
    calibration: Calibration | None = None
    targets: Mapping[int, Target] = field(default_factory=dict)

    @property
    def cost(self) -> int:
        return self.cost_of(margins_alone=False)

    def cost_of(self, *, margins_alone: bool) -> int:
        particles = 1
        if (calibration := self.calibration) is not None:
            held = {each for target in self.targets.values() for each in target.held_treatments}
            live = 0 if self.fitted.is_pre_additive else len(held) - len(calibration.fitted_margins)
            cloned = calibration.cells is None and not margins_alone
            particles = max(1, PARTICLES * (live + cloned))
        return self.model.design.plan.visits * particles

    def draw_baseline(self, noise: Noise, at: Mapping[int, float]) -> Draw:
        return self.model.baseline.draw(noise.within("covariates"), observed=at)

    def follow(
        self, subjects: Draw, noise: Noise, policy: Policy, extras: Collection[Extra] = ()
    ) -> Course:
        """Each subject gets a member at random."""
        order, places = split_among_members(noise.order("members"), MEMBERS)
        noise = replace(noise, rows=len(order))
        return self.follow_by_member(subjects.take(order), noise, policy, extras).take(places)

    def follow_by_member(
        self,
        subjects: Draw,
        noise: Noise,
        policy: Policy,
        extras: Collection[Extra] = (),
        observer: LawObserver | None = None,
        *,
        margins_alone: bool = False,
    ) -> Course:
        """For subjects that lie member by member.

        With `margins_alone`, prescribed outcomes come straight from f. That is their law where
        treatments are fixed and subjects are chosen by nothing but their modifiers.
        """
        plan = self.model.design.plan
        course = Course.blank(plan, subjects.values)
        walker = self._walker(subjects, course, noise, observer, margins_alone)
        return run(plan, walker, course, policy, extras)

    def _walker(
        self,
        subjects: Draw,
        course: Course,
        noise: Noise,
        observer: LawObserver | None,
        margins_alone: bool,
    ) -> Walker:
        if (calibration := self.calibration) is None:
            return Walk(self.model, subjects.values, noise, observer)
        ranks: Ranks | None = None
        if margins_alone or calibration.cells:
            walk = Walk(self.model, subjects.values, noise)
            if calibration.cells and not margins_alone:
                ranks = TableRanks(calibration.cells, dict(calibration.tables), course)
        else:
            walk = self._with_clones(subjects, noise)
            ranks = CloneRanks(walk)
        fitted_margins = calibration.margins_for(self.fitted, course, noise)
        return CalibratedWalk(
            walk,
            course,
            noise,
            self.targets,
            fitted_margins,
            calibration.dependence,
            ranks,
            observer,
        )

    def _with_clones(self, subjects: Draw, noise: Noise) -> Walk:
        # Plain noise: even points are not independent of each other.
        own = Noise(noise.seed, noise.block, noise.rows * PARTICLES, f"{noise.scope}/clones")
        rows = torch.arange(noise.rows).view(MEMBERS, 1, -1).expand(-1, PARTICLES, -1)
        shared = (subjects.take(rows.flatten()), self.model.design.modifiers)
        values = self.model.baseline.draw(own, shared=shared).values
        values.unflatten(0, rows.shape)[:, 0] = subjects.values.unflatten(0, (MEMBERS, -1))
        return Walk(self.model, values, own)

    def observe(self, course: Course, noise: Noise) -> Recorded:
        return record(self.model, course, noise)
