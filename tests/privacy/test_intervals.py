"""A private fit's intervals allow for its noise, and are null where they could not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cohortsmith.analysis.effects import describe_effects
from cohortsmith.analysis.margins import describe_margins
from cohortsmith.analysis.noise import noise_warnings
from cohortsmith.model.deriving.changes import derive_model
from cohortsmith.model.storage.archive import pack, unpack
from cohortsmith.spec.derive import Changes
from cohortsmith.spec.queries import EffectsRequest, MarginsRequest
from tests.support.private import Design, SeededMechanisms, between, design, ignore, levels

pytestmark = pytest.mark.slow

COVARIATES = ["a", "b", "c"]
END = 3


def trial(seed, effect=0.0, n=2200, *, event=False):
    """Y(0) has mean 0. With an event, the risk by `END` is 1 - exp(-0.6) whatever the arm."""
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(random.normal(size=(n, 3)), columns=COVARIATES)
    rows["x"] = random.integers(2, size=n)
    rows["y"] = effect * rows.x + 0.5 * rows.a + random.normal(size=n)
    study = {"treatments": ["x"], "outcomes": ["y"], "covariates": COVARIATES}
    domain = dict.fromkeys([*COVARIATES, "y"], between(-10, 10)) | {"x": levels(0, 1)}
    if event:
        times = random.exponential(5, n)
        rows = rows.assign(y=(times <= END).astype(int), t=np.ceil(times.clip(max=END) * 100) / 100)
        study |= {"outcomes": [], "event": {"status": "y", "value": 1, "time": "t"}, "visits": [1]}
        domain |= {"y": levels(0, 1), "t": between(0, END, decimals=2)}
    return Design(rows, study, domain, "y", 0)


def fit(case, seed=0, epsilon=1.0):
    return case.fit("neural", SeededMechanisms(epsilon, seed), epsilon)


def effects(model, **request):
    found, warnings = describe_effects(model, EffectsRequest(**request), "body")
    return found, {warning.code: warning.detail for warning in warnings}


@pytest.mark.parametrize("event", [False, True])
def test_intervals_cover_the_truth_and_are_not_much_wider_than_needed(event):
    """Of 40 intervals that cover 95% of the time, fewer than 34 cover once in 300 seeds."""
    found, truths = [], np.array([0, (1 - np.exp(-0.6)) * event])
    for seed in range(40):
        model = fit(trial(seed, event=event), seed)
        effect = effects(model)[0][-1]
        margin = describe_margins(model, MarginsRequest(do=[{"x": 0}]), "body")[0][-1]
        found.append([(effect.estimate, *effect.interval), (margin.mean, *margin.interval)])
    values, low, high = np.moveaxis(found, 2, 0)
    assert (((low < truths) & (truths < high)).sum(0) >= 34).all()
    needed = 3.92 * np.sqrt(np.square(values - truths).mean(0))
    assert ((high - low).mean(0) < 1.5 * needed).all()


def test_without_noise_the_interval_is_that_of_a_regression():
    case = trial(0)
    model = fit(case, epsilon=1000)
    terms = case.rows[["x", *COVARIATES]].assign(one=1).to_numpy()
    slopes, (squares,), *_ = np.linalg.lstsq(terms, case.rows.y)
    reach = 1.96 * np.sqrt(squares / len(terms) * np.linalg.inv(terms.T @ terms)[0, 0])
    (effect,), _ = effects(model)
    assert effect.interval == pytest.approx((slopes[0] - reach, slopes[0] + reach), abs=0.2 * reach)
    assert list(noise_warnings(model)) == []


def test_noise_is_called_large_where_it_could_pass_for_the_effect():
    (warning,) = noise_warnings(fit(trial(1), epsilon=0.6))
    assert warning.code == "privacy_noise_large"
    assert list(noise_warnings(fit(trial(1, effect=3), epsilon=0.6))) == []


def test_intervals_are_stored_and_last_as_long_as_the_margin_is_the_fits():
    case = trial(2, effect=1)
    rows, study = case.rows.assign(w=case.rows.b), case.study | {"outcomes": ["y", "w"]}
    model = fit(replace(case, rows=rows, study=study, domain=case.domain | {"w": between(-9, 9)}))
    intervals = [effect.interval for effect in effects(model)[0]]
    assert None not in intervals
    assert [effect.interval for effect in effects(unpack(pack(model)))[0]] == intervals
    chosen = Changes(margin={"y": {"measure": "difference", "value": 2}})
    derived, _ = derive_model(model, chosen, None, ignore)
    assert [effect.interval for effect in effects(derived)[0]] == [None, intervals[1]]


@pytest.mark.parametrize(
    ("case", "asked", "reason"),
    [
        (trial(3, n=400), {}, "subjects times epsilon"),
        (trial(3), {"given": "a > 0"}, "and not 'a'"),
        (trial(3), {"treated": {"x": {"rule": "a > 0"}}}, "a rule"),
        (trial(3), {"measure": "quantile_difference", "quantiles": [0.5]}, "its quantiles"),
        (design("visits", 2000), {}, "through the course of 'z', 'x'"),
        (
            replace(trial(3), domain=trial(3).domain | {"x": between(0, 1)}),
            {"treated": {"x": 1}, "control": {"x": 0}},
            "the curve of the dose 'x'",
        ),
    ],
)
def test_where_no_interval_is_honest_it_is_null_and_a_warning_says_why(case, asked, reason):
    found, warnings = effects(fit(case), **asked)
    assert {effect.interval for effect in found} == {None}
    assert reason in " ".join(warnings.values())
