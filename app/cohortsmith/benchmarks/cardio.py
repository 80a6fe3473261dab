"""An invented cardiovascular outcome trial. No real subject or result is in it."""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from cohortsmith.benchmarks.scenario import (
    Moment,
    Scenario,
    ScenarioPopulation,
    binary,
    number,
    subject_id,
)
from cohortsmith.frengression.simulation.course import Course, Recorded, scripted
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.survival.hazards import exponential
from cohortsmith.model.layout import CohortLayout, EventLayout
from cohortsmith.spec.results import Effect

_MONTHS = tuple(range(0, 61, 6))
_FULL_VISITS = (0, 6, 12, 18, 30, 48, 60)
_FLAGS = ("never_smoked", "carotid_stenosis", "nephropathy")
_MEASURES = ("diabetes_years", "hdl", "ldl", "cholesterol", "triglycerides", "creatinine")
_MARKERS = ("hba1c", "bmi", "egfr")
_TRUTH_BLOCKS, _TRUTH_ROWS = 12, 2**14


class CardioTrial(Scenario):
    """A simulated trial like LEADER's 9,340 subjects: 11 visits, gaps, dropout and an event."""

    name = "cardio-trial"

    def layout(self) -> CohortLayout:
        baseline = [
            binary("sex", "covariate", ("M", "F")),
            *(binary(name, "covariate") for name in _FLAGS),
            number("age", "covariate", "int64"),
            *(number(name, "covariate") for name in _MEASURES),
        ]
        names = [field.name for field in baseline]
        return CohortLayout(
            fields=[
                subject_id(),
                number("month", "visit", "int64"),
                *baseline,
                *(number(name, "covariate") for name in _MARKERS),
                binary("arm", "treatment", ("placebo", "drug")),
                number("months_followed", "time"),
                binary("mace", "status", (1, 0)),
            ],
            covariates=names,
            visit_covariates=list(_MARKERS),
            treatments=["arm"],
            outcomes=[],
            baseline=names,
            repeated=list(_MARKERS),
            visit="month",
            schedule=list(_MONTHS),
            measured=[],
            event=EventLayout(
                status="mace", time="months_followed", causes=1, seen_at_censoring=True, horizon=60
            ),
        )

    def baseline(self, noise: Noise) -> Tensor:
        e, u = noise.normal("measures", 7).double(), noise.uniform("flags", 4)
        female = (u[0] < 0.36).double()
        age = (64.3 + 7.2 * e[0]).clamp(50, 90).round()
        years = (2.35 + 0.12 * e[0] + 0.6 * e[1]).exp()
        triglycerides = (0.52 - 0.05 * e[0] + 0.52 * e[2]).exp()
        hdl = (0.08 + 0.16 * female - 0.1 * e[2] + 0.21 * e[3]).exp()
        ldl = (0.74 + 0.1 * female + 0.05 * e[2] + 0.36 * e[4]).exp()
        cholesterol = hdl + ldl + triglycerides / 2.2 + 0.08 * e[5]
        creatinine = (4.47 - 0.2 * female + 0.06 * e[0] + 0.04 * e[1] + 0.28 * e[6]).exp()
        logits = torch.stack(
            [-0.9 + 1.4 * female, -2.3 + 0.4 * e[0], -0.4 + 0.9 * e[6] + 0.3 * e[1]]
        )
        lipids = [value.round(decimals=2) for value in (hdl, ldl, cholesterol, triglycerides)]
        flags = (u[1:] < logits.sigmoid()).double()
        return torch.stack(
            [female, *flags, age, years.round(decimals=1), *lipids, creatinine.round()]
        )

    def _levels(self, now: Moment) -> tuple[Tensor, Tensor, Tensor]:
        """The biomarkers before measurement error. Each subject has their own level and drift."""
        own, years = now.noise.normal("own", 5).double(), _MONTHS[now.visit] / 12
        female, age, creatinine = now.baseline[[0, 4, 10]]
        drug, settled = now.x(1), float(now.visit > 0)
        hba1c = (2.14 + 0.13 * own[0] + 0.012 * years * own[1] - 0.06 * settled).exp()
        hba1c = hba1c - drug * (0.4 + 0.6 * math.exp(-years))
        bmi = (3.45 + 0.05 * female - 0.004 * (age - 64) + 0.18 * own[2]).exp() - 0.8 * drug
        egfr = 80 * (creatinine / 85) ** -0.9 * (1 - 0.24 * female) * (1 - 0.006 * (age - 64))
        return (
            hba1c,
            bmi,
            egfr * (0.06 * own[3] - years * (0.025 + 0.02 * own[4] - 0.003 * drug)).exp(),
        )

    def covariates_at(self, now: Moment) -> Sequence[Tensor]:
        values = []
        for name, level, error in zip(_MARKERS, self._levels(now), (0.06, 0.02, 0.08), strict=True):
            taken = name == "hba1c" or _MONTHS[now.visit] in _FULL_VISITS
            lost = now.uniform(f"{name} lost") < (0.02 * (now.visit > 0) if taken else 1)
            value = (level * (error * now.normal(name)).exp()).round(decimals=1)
            values.append(value.masked_fill(lost, math.nan))
        return values

    def chance(self, now: Moment, index: int) -> Tensor:
        return torch.full_like(now.baseline[0], 0.5)

    def end_in(self, now: Moment) -> Tensor:
        female, never_smoked, stenosis, nephropathy, age, _, _, ldl = now.baseline[:8]
        hba1c, _, egfr = self._levels(now)
        risk = (
            0.03 * (age - 64)
            - 0.25 * female
            - 0.2 * never_smoked
            + 0.4 * stenosis
            + 0.2 * nephropathy
        )
        risk = (
            risk
            + 0.15 * (ldl - 2.3)
            + 0.14 * (hba1c - 8)
            - 0.5 * (egfr / 75).log()
            - 0.06 * now.x()
        )
        return _within_period(now, "mace", 0.00238 * risk.exp())

    def observe(self, course: Course, noise: Noise) -> Recorded:
        seen = Recorded.everything(course)
        for visit in range(len(_MONTHS)):
            now = Moment(course, noise, visit)
            rate = 0.0006 * (0.3 * (now.z().nan_to_num(8.0) - 8)).exp()
            torch.minimum(seen.censored, _within_period(now, "lost", rate), out=seen.censored)
            seen.attended[visit] = now.uniform("skipped") >= 0.04 * (visit > 0)
        return seen

    def truth(self) -> list[Effect]:
        differences = _risk_differences()
        return [
            Effect(
                outcome="mace",
                outcome_level=1,
                time=month,
                treated={"arm": "drug"},
                control={"arm": "placebo"},
                estimate=float(blocks.mean()),
                mc_error=float(blocks.std()) / math.sqrt(len(blocks)),
            )
            for month, blocks in zip(_MONTHS[1:], differences.T, strict=True)
        ]


def _within_period(now: Moment, name: str, rate: Tensor) -> Tensor:
    tenths = (10 * exponential(now.uniform(name)) / rate).ceil()
    return torch.where(tenths <= 60, (10 * _MONTHS[now.visit] + tenths) / 10, math.inf)


@cache
def _risk_differences() -> Tensor:
    """[blocks, visits after the first], by simulation."""
    population, months, found = ScenarioPopulation(CardioTrial()), torch.tensor(_MONTHS[1:]), []
    for block in range(_TRUTH_BLOCKS):
        noise = Noise(0, block, _TRUTH_ROWS, "truth")
        subjects = population.draw_baseline(noise, {})
        drug, placebo = (
            population.follow(
                subjects, noise, scripted(torch.full((1, _TRUTH_ROWS, 1), arm).double())
            ).end[:, None]
            <= months
            for arm in (1.0, 0.0)
        )
        found.append(drug.double().mean(0) - placebo.double().mean(0))
    return torch.stack(found)
