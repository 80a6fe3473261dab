"""An invented trial of several linked tables. No real subject or result is in it."""

import torch
from torch import Tensor

from cohortsmith.benchmarks.linked_tables import (
    ARMS,
    HIGHEST_TOTAL,
    SITES,
    TOTAL,
    WEEKS,
    LinkedTables,
)
from cohortsmith.benchmarks.scenario import Moment, Scenario, binary, number, subject_id
from cohortsmith.frengression.simulation.course import Course, Recorded
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.sampling.tables import TableSource
from cohortsmith.spec.results import Effect
from cohortsmith.spec.study import Study
from cohortsmith.spec.tables import LinkedTable, Stacked

_CARRIED = 0.65  # of the last visit's total
_RELIEF = 0.06  # at each visit, as a share of the highest total


class LinkedTrial(Scenario):
    """A simulated trial in four tables: subjects, assessments, rescue and adverse events."""

    name = "linked-trial"

    def layout(self) -> CohortLayout:
        sites = CohortField(
            name="site",
            role="covariate",
            type="categorical",
            dtype="string",
            levels=list(SITES),
            codes=list(range(len(SITES))),
        )
        baseline = [
            sites,
            number("age", "covariate", "int64"),
            binary("sex", "covariate", ("M", "F")),
            number("height_cm", "covariate"),
            number("weight_kg", "covariate"),
        ]
        names = [field.name for field in baseline]
        return CohortLayout(
            fields=[
                subject_id(),
                number("week", "visit", "int64"),
                *baseline,
                binary("arm", "treatment", ARMS),
                number(TOTAL, "outcome", "int64"),
            ],
            covariates=names,
            treatments=["arm"],
            outcomes=[TOTAL],
            baseline=names,
            visit="week",
            schedule=list(WEEKS),
            measured=[[True] * len(WEEKS)],
        )

    def tables(self) -> TableSource:
        return LinkedTables()

    def study(self) -> Study:
        """Each `dataset` is the table's own name, to be replaced by its upload's id."""
        stacked = Stacked(by=["measure", "minutes"], value="result")
        return Study(
            treatments=["arm"],
            outcomes=[TOTAL],
            covariates=self.layout().covariates,
            subject="patient_id",
            treatment_starts=WEEKS[1],
            others="all",
            table="subjects",
            tables={
                "assessments": LinkedTable(dataset="assessments", visit="week", stacked=stacked),
                "rescue": LinkedTable(dataset="rescue"),
                "adverse_events": LinkedTable(dataset="adverse_events", occurs="onset_date"),
            },
        )

    def baseline(self, noise: Noise) -> Tensor:
        e, u = noise.normal("measures", 3).double(), noise.uniform("groups", 2).double()
        female = (u[1] < 0.55).double()
        height = 176 - 13 * female + 6.5 * e[1]
        weight = (3.28 + 0.14 * e[2]).exp() * (height / 100) ** 2
        age = (55 + 11 * e[0]).clamp(25, 85).round()
        sizes = (value.round(decimals=1) for value in (height, weight))
        return torch.stack([(len(SITES) * u[0]).floor(), age, female, *sizes])

    def chance(self, now: Moment, index: int) -> Tensor:
        return torch.full_like(now.baseline[0], 0.5)

    def outcome_at(self, now: Moment) -> tuple[Tensor, Tensor]:
        """A binomial whose chance is linear, and never leaves 0 to 1: so the truth is exact."""
        _, age, female = now.baseline[:3]
        if now.visit == 0:
            mean = 0.55 + 0.003 * (age - 55) + 0.04 * female
            chance = mean + 0.4 * (now.uniform("severity") - 0.5)
        else:
            last = now.course.outcomes[now.visit - 1, :, 0] / HIGHEST_TOTAL
            chance = mean = 0.16 + _CARRIED * last + 0.002 * (age - 55) - _RELIEF * now.x()
        points = now.noise.uniform(f"points {now.visit}", HIGHEST_TOTAL) < chance
        return points.sum(0).double(), HIGHEST_TOTAL * mean

    def observe(self, course: Course, noise: Noise) -> Recorded:
        """Those with worse symptoms leave sooner, and so do those on the drug."""
        seen = Recorded.everything(course)
        for visit in range(1, len(WEEKS)):
            now = Moment(course, noise, visit)
            logit = -2.9 + 0.1 * (course.outcomes[visit - 1, :, 0] - 15) + 0.4 * now.x()
            seen.attended[visit] = seen.attended[visit - 1] & (
                now.uniform("left") > logit.sigmoid()
            )
        return seen

    def truth(self) -> list[Effect]:
        return [
            Effect(
                outcome=TOTAL,
                time=week,
                treated={"arm": ARMS[1]},
                control={"arm": ARMS[0]},
                estimate=HIGHEST_TOTAL * _RELIEF * (_CARRIED**visit - 1) / (1 - _CARRIED),
            )
            for visit, week in enumerate(WEEKS)
        ]
