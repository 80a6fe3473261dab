"""A fitted or derived frengression as a source of subjects."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import torch

from cohortsmith.frengression.calibration.build import Calibration
from cohortsmith.frengression.calibration.ranks import PARTICLES, CloneRanks, Ranks, TableRanks
from cohortsmith.frengression.calibration.walk import CalibratedWalk, Target
from cohortsmith.frengression.chain import Draw
from cohortsmith.frengression.course import Course, Extra, Policy, Seen, Walker, run
from cohortsmith.frengression.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.noise import Noise, deal
from cohortsmith.frengression.observation import observe
from cohortsmith.frengression.walk import Walk, Watcher


@dataclass(frozen=True)
class Simulation:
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
            pins = {pin for target in self.targets.values() for pin in target.pins}
            live = 0 if self.fitted.is_pre_additive else len(pins) - len(calibration.anchors)
            particles = max(
                1, PARTICLES * (live + (calibration.cells is None and not margins_alone))
            )
        return self.model.design.plan.visits * particles

    def draw_baseline(self, noise: Noise, at: Mapping[int, float]) -> Draw:
        no_context = torch.empty(noise.rows, 0)
        return self.model.baseline.draw(no_context, noise.within("covariates"), observed=at)

    def follow(
        self, subjects: Draw, noise: Noise, policy: Policy, extras: Collection[Extra] = ()
    ) -> Course:
        """Deals subjects to members at random."""
        dealt, places = deal(noise.order("members"), MEMBERS)
        course = self.follow_dealt(
            subjects.take(dealt), replace(noise, rows=len(dealt)), policy, extras
        )
        return course.take(places)

    def follow_dealt(
        self,
        subjects: Draw,
        noise: Noise,
        policy: Policy,
        extras: Collection[Extra] = (),
        watcher: Watcher | None = None,
        *,
        margins_alone: bool = False,
    ) -> Course:
        """For subjects that lie member by member.

        With `margins_alone`, prescribed outcomes come straight from f. That is their law where
        treatments are fixed and subjects are chosen by nothing but their modifiers.
        """
        plan = self.model.design.plan
        course = Course.blank(plan, subjects.values)
        return run(
            plan,
            self._walker(subjects, course, noise, watcher, margins_alone),
            course,
            policy,
            extras,
        )

    def _walker(
        self,
        subjects: Draw,
        course: Course,
        noise: Noise,
        watcher: Watcher | None,
        margins_alone: bool,
    ) -> Walker:
        if (calibration := self.calibration) is None:
            return Walk(self.model, subjects.values, noise, watcher)
        ranks: Ranks | None = None
        if margins_alone or calibration.cells:
            walk = Walk(self.model, subjects.values, noise)
            if calibration.cells and not margins_alone:
                ranks = TableRanks(calibration.cells, dict(calibration.tables), course)
        else:
            walk = self._with_clones(subjects, noise)
            ranks = CloneRanks(walk)
        anchors = calibration.anchors_for(self.fitted, course, noise)
        return CalibratedWalk(
            walk, course, noise, self.targets, anchors, calibration.dependence, ranks, watcher
        )

    def _with_clones(self, subjects: Draw, noise: Noise) -> Walk:
        # Plain noise: even points are not independent of each other.
        own = Noise(noise.seed, noise.block, noise.rows * PARTICLES, f"{noise.scope}/clones")
        rows = torch.arange(noise.rows).view(MEMBERS, 1, -1).expand(-1, PARTICLES, -1)
        shared = (subjects.take(rows.flatten()), self.model.design.modifiers)
        values = self.model.baseline.draw(torch.empty(own.rows, 0), own, shared=shared).values
        values.unflatten(0, rows.shape)[:, 0] = subjects.values.unflatten(0, (MEMBERS, -1))
        return Walk(self.model, values, own)

    def observe(self, course: Course, noise: Noise) -> Seen:
        return observe(self.model, course, noise)
