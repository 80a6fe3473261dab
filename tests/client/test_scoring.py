"""Scores, against what is known of simple estimators; and predictions through the client."""

import io
import json

import numpy as np
import polars as pl
import pytest
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from scipy.stats import ttest_ind

from cohortsmith.client import ClientError
from cohortsmith.client.scores import read_result
from tests.client.support import ARM, DRUG, awkward_trial
from tests.support import courses

slow = pytest.mark.slow
RCT = "benchmarks/rct"


def welch(rows):
    treated, control = (rows.filter(x=arm)["y"].to_numpy() for arm in (1, 0))
    test = ttest_ind(treated, control, equal_var=False)
    return treated.mean() - control.mean(), *test.confidence_interval()


def test_each_measure_is_of_the_seeded_datasets(client):
    both = {"welch": welch, "shifted": lambda rows: welch(rows)[0] + 1}
    scores = client.score(RCT, both, n=400, replicates=8, seed=3)
    own, shifted, baseline = scores.scores
    found = np.array([welch(client.sample(RCT, n=400, seed=seed)) for seed in range(3, 11)])
    errors = found[:, 0] - 2
    assert (own.truth, own.estimates) == (2, pytest.approx(found[:, 0].tolist()))
    assert own.bias_mc_error == pytest.approx(errors.std(ddof=1) / 8**0.5)
    assert own.rmse == pytest.approx(np.square(errors).mean() ** 0.5)
    assert own.coverage == ((found[:, 1] < 2) & (found[:, 2] > 2)).mean()
    assert (shifted.bias, shifted.coverage) == (pytest.approx(errors.mean() + 1), None)
    assert baseline.estimator == "unadjusted"
    assert baseline.estimates == pytest.approx(own.estimates)
    assert baseline.width == pytest.approx(own.width, rel=0.01)
    assert scores.to_frame()["estimator"].to_list() == ["welch", "shifted", "unadjusted"]
    assert len(str(scores).splitlines()) == 4


@slow
def test_several_refs_are_one_table_and_one_plot(client):
    refs = [RCT, "benchmarks/weak-overlap"]
    scores = client.score(refs, welch, n=200, replicates=200)
    randomised, _, confounded, _ = scores.scores
    # Each arm has about 100 subjects, and an outcome of variance 1.
    assert randomised.rmse == pytest.approx(0.1418, abs=3 * randomised.rmse_mc_error)
    assert randomised.rmse_mc_error == pytest.approx(0.1418 / 400**0.5, rel=0.3)
    assert randomised.coverage == pytest.approx(0.95, abs=0.04)
    assert confounded.bias > 20 * confounded.bias_mc_error
    assert confounded.coverage < 0.1
    figure = scores.plot()
    figure.savefig(io.BytesIO())
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == refs


@slow
def test_the_baseline_for_an_event_is_kaplan_meier(client):
    ref, fits = "benchmarks/informative-censoring", []
    study = client.benchmark("informative-censoring").study["event"]
    baseline = client.score(ref, lambda rows: None, n=500, replicates=2).scores[1]
    for _, rows in client.sample(ref, n=500, seed=0).to_pandas().groupby("x"):
        fits.append(KaplanMeierFitter().fit(rows[study["time"]], rows[study["status"]] == 1))
    assert baseline.estimates[0] == pytest.approx(fits[0].predict(10) - fits[1].predict(10))


@slow
@pytest.mark.filterwarnings("ignore:Tied event times")
def test_the_baseline_with_visits_and_competing_events(client, briefly_fitted):
    asked = {"n": 1500, "replicates": 2, "time": 90}
    with pytest.raises(ClientError, match="Choose by `outcome`"):
        client.score("brief-ward", welch, **asked)
    of_score, of_death = (
        client.score("brief-ward", lambda rows: 0, outcome=outcome, **asked).scores[1]
        for outcome in ("score", "status")
    )
    samples = [client.sample("brief-ward", n=1500, seed=seed).to_pandas() for seed in (0, 1)]
    means = samples[0][samples[0].day == 90].groupby("arm", observed=True).score.mean()
    assert of_score.estimates[0] == pytest.approx(means["drug"] - means["control"])
    widths = []
    for rows, estimate in zip(samples, of_death.estimates, strict=True):
        risks, variance = {}, 0
        for arm, own in courses.last_rows(rows).groupby("arm", observed=True):
            cause = 1 * (own.status == "died") + 2 * (own.status == "transplant")
            fit = AalenJohansenFitter(seed=0).fit(own.stop, cause, 1)
            risks[arm] = fit.cumulative_density_.loc[:90.5].iloc[-1, 0]
            variance += fit.variance_.loc[:90.5].iloc[-1]
        assert estimate == pytest.approx(risks["drug"] - risks["control"], abs=0.002)
        widths.append(3.92 * variance**0.5)
    assert of_death.width == pytest.approx(np.mean(widths), rel=0.02)


@slow
@pytest.mark.parametrize("name", ["survival-1", "pre-anm", "two-stage", "cardio-trial"])
def test_any_benchmark_has_a_baseline(client, name):
    truth = client.benchmark(name).truth[-1]
    asked = truth.model_dump(include={"outcome", "treated", "control", "time", "measure"})
    own, baseline = client.score(f"benchmarks/{name}", lambda _: None, replicates=2, **asked).scores
    assert (own.truth, own.failures, baseline.failures) == (truth.estimate, 2, 0)


def test_a_score_says_what_went_wrong(client):
    with pytest.raises(ZeroDivisionError) as caught:
        client.score(RCT, lambda rows: 1 / 0, n=20, seed=7)
    assert "benchmarks/rct, with the seed 7" in caught.value.__notes__[0]
    for words, estimator, fields in [
        ("returned 'high'", lambda rows: "high", {}),
        ("low end first", lambda rows: (0, 1, -1), {}),
        ("whole population", welch, {"among": {"x": 1}}),
        ("has no field `do`", welch, {"do": {"x": 1}}),
        ("two or more", welch, {"replicates": 1}),
    ]:
        with pytest.raises(ClientError, match=words):
            client.score(RCT, estimator, n=20, **fields)


@pytest.mark.parametrize(
    "answer", [(1, 0, 2), [1, (0, 2)], np.array([1, 0, 2]), {"estimate": 1, "interval": [0, 2]}]
)
def test_an_interval_may_take_any_usual_form(answer):
    assert read_result(answer, "mine") == (1, 0, 2)


@slow
def test_predictions_through_the_client_and_the_commands(client, version, run, tmp_path):
    path = tmp_path / "mine.csv"
    path.write_bytes(pl.DataFrame(awkward_trial().to_dict("list")).head(30).write_csv().encode())
    found = client.predict(version, path, potential_outcomes={"drug": {ARM: DRUG}})
    assert found["in_fit"].to_list() == [True] * 30
    (margin,) = client.margins(version, subjects=path, do={ARM: DRUG}).margins
    assert margin.mean == pytest.approx(found["y_drug_mean"].mean())
    printed = run("predict", version.ref, path, "--quantiles", "0.5")
    assert "not out of sample" in printed.stderr
    means = pl.read_csv(printed.stdout_bytes)[f"y_{DRUG}_mean"]
    assert means.to_list() == pytest.approx(found["y_drug_mean"].to_list())
    asked = ["--among", json.dumps({ARM: DRUG}), "--subjects", path, "--json"]
    effect = client.effects(version, among={ARM: DRUG}, subjects=path).effects[0]
    assert repr(effect.estimate) in run("effects", version.ref, *asked).stdout
