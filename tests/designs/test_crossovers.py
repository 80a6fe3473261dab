"""Which studies are crossovers, and what the warning's advice then gives."""

import json
import re
from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from tests.support.designs import PERIODS, PLAIN, in_sequences, warned
from tests.support.server import body

RANDOM = np.random.default_rng(0)
AB_BA = [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("given", "is_crossover"),
    [
        (AB_BA * 12, True),
        (AB_BA * 20 + [[0, 0]], True),
        ([[0, 0, 1, 1], [1, 1, 0, 0]] * 12, True),
        ([[0, 0, 1], [0, 1, 0]] * 12, True),
        (list(permutations(range(3))) * 4, True),
        (list(permutations(range(3), 2)) * 6, True),
        ([*AB_BA, [0, 0], [1, 1]] * 10, False),
        ([[0, 0, 0], [0, 1, 1]] * 15, False),
        ([[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1]] * 10, False),
        (RANDOM.integers(0, 2, (40, 8)), False),
        (RANDOM.integers(0, 2, (1000, 5)), False),
    ],
)
def test_only_crossovers_are_warned_of(given, is_crossover):
    assert ("crossover" in warned(in_sequences(given, 0), PERIODS)) == is_crossover


@pytest.mark.slow
def test_the_warnings_advice_gives_the_usual_analyses(api):
    rows = in_sequences(AB_BA * 40, 0).to_pandas()
    ref = api.fit(rows, "crossover", PERIODS)
    default = body(api.get(f"/v1/models/{ref}/effects"))
    assert {(each["extrapolated"], each["interval"]) for each in default["effects"]} == {
        (True, None)
    }
    (advice,) = (w["detail"] for w in default["warnings"] if w["code"] == "crossover")
    control, treated = map(json.loads, re.findall(r"\{.*?\}", advice))
    means = rows.groupby(["period", "x"]).y.mean()
    for k, effect in enumerate(api.effects(ref, treated=treated, control=control)):
        plain = means[k + 1, treated["x"][k]] - means[k + 1, control["x"][k]]
        assert abs(effect["estimate"] - plain) < np.diff(effect["interval"])[0] / 8

    assert "'id' as `cluster`, and 'period' among the `covariates`" in advice
    within = PLAIN | {"cluster": "id", "covariates": ["z", "period"]}
    (effect,) = api.effects(api.fit(rows, "crossover", within))
    wide = rows.pivot(index="id", columns="x", values="y")
    low, high = stats.ttest_rel(wide[1], wide[0]).confidence_interval()
    assert effect["estimate"] == pytest.approx((low + high) / 2, abs=(high - low) / 8)
    assert 0.8 < np.diff(effect["interval"])[0] / (high - low) < 1.4
