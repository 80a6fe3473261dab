"""A baseline visit beside an event: the arm acts on the hazard from the start of follow-up."""

import numpy as np
import polars as pl
import pytest

from bench import local
from cohortsmith.spec.study import Study
from tests.support.studies import BRIEF
from tests.visits.baselines import STUDY, derive, trial

WEEK, END = pl.col("week"), 12


def followed(n, weeks):
    """The drug cuts the hazard to 0.4 until week 4, and does nothing after it."""
    rows, random = trial(n, 0, weeks), np.random.default_rng(1)
    first = rows.filter(WEEK == 0)
    rate = 0.08 * np.exp(0.15 * (first["score"].to_numpy() - 20))
    early = random.exponential(size=n) / (rate * 0.4 ** first["arm"].to_numpy())
    time = np.ceil(100 * np.where(early < 4, early, 4 + random.exponential(size=n) / rate)) / 100
    ending = first.select("id", time=time.clip(max=END), died=1 * (time < END))
    truth = np.mean(np.exp(-4 * rate) - np.exp(-1.6 * rate))
    return rows.join(ending, "id").filter(pl.col("time") > WEEK), truth


@pytest.mark.slow
@pytest.mark.parametrize(("weeks", "timed"), [((-2, 0, 4, 8), True), ((0, 4, 8), False)])
def test_the_first_period_keeps_its_effect(weeks, timed):
    rows, truth = followed(1200, weeks)
    event, by = {"status": "died", "value": 1, "time": "time" if timed else None}, 4 * timed
    if not timed:
        rows = rows.with_columns(died=pl.col("died") * (WEEK.max().over("id") == WEEK))
    model = local.fit(rows, Study(**STUDY | {"covariates": ["marker"]}, event=event), 0, **BRIEF)

    effects = {(each.outcome, each.time): each for each in local.effects(model)}
    assert [effects["score", week].estimate for week in weeks[:-2]] == [0] * len(weeks[:-2])
    assert effects["died", by].estimate == pytest.approx(truth, abs=0.05)
    assert effects["died", by].interval[0] < truth < effects["died", by].interval[1]

    def risks(source):
        found = []
        for arm in (1, 0):
            made = local.sample(source, 0, n=10_000, do={"arm": arm}, censoring=False)
            assert made.filter(WEEK <= 0).height == 10_000 * len(weeks[:-2])
            early = made.filter((WEEK == 0) & (pl.col("time") <= 4 if timed else True))
            found.append(early["died"].sum() / 10_000)
        return found

    treated, control = risks(model)
    assert treated - control == pytest.approx(effects["died", by].estimate, abs=0.015)
    treated, control = risks(
        derive(model, margin={"died": {"measure": "hazard_ratio", "value": 2}})
    )
    assert np.log1p(-treated) / np.log1p(-control) == pytest.approx(2, abs=0.15)
