"""Cluster trials: their intervals, what is refused, and which columns are suspected."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from bench import local
from cohortsmith.errors import InvalidError
from cohortsmith.model.robust.weighting import robust_means
from cohortsmith.model.study.tensors import training_data
from cohortsmith.spec.study import Study
from tests.support.designs import CLUSTERED, PLAIN, cluster_trial, prepared, warned
from tests.support.server import body, problem

TRIAL = cluster_trial(20, 15, seed=0)
ROW, CLINIC, X = pl.int_range(pl.len()), pl.col("clinic"), pl.col("x")
VISITS = TRIAL.with_columns(id=ROW).join(pl.DataFrame({"week": [1, 2]}), how="cross")
VISITS = VISITS.with_columns(y=pl.col("y") + pl.col("week"))
BY_WEEK = {"subject": "id", "visit": "week"}


def t_test_width(rows):
    means = rows.group_by("clinic").agg(pl.col("x", "y").mean())
    test = stats.ttest_ind(means.filter(x=1)["y"], means.filter(x=0)["y"])
    return np.diff(test.confidence_interval())[0]


def test_the_doubly_robust_interval_is_about_that_of_a_t_test_on_clinics():
    study = prepared(TRIAL, CLUSTERED)
    means = robust_means(study.layout, training_data(study), 0)["y"]
    assert means.clusters == [10, 10]
    assert 0.8 < 2 * means.reach(1, 0, 0.95) / t_test_width(TRIAL) < 1.4


@pytest.mark.slow
def test_a_clustered_study_on_the_server(api):
    ref = api.fit(TRIAL.to_pandas(), "clustered", CLUSTERED)
    (effect,) = api.effects(ref)
    assert 0.8 < np.diff(effect["interval"])[0] / t_test_width(TRIAL) < 1.25
    version, rows = body(api.get(f"/v1/models/{ref}")), api.rows(ref, n=100)
    assert version["study"]["cluster"] == "clinic"
    assert [warning["code"] for warning in version["warnings"]] == ["samples_not_clustered"]
    assert rows.clinic.is_unique
    assert not set(rows.clinic) & set(TRIAL["clinic"])
    job = body(api.post(f"/v1/models/{ref}/power", json={"n": 50, "replicates": 10}), 202)
    assert "clusters_ignored" in {w["code"] for w in api.job(job, 60)["result"]["warnings"]}

    numbers = {"min": -5, "max": 5}
    privacy = {
        "epsilon": 1,
        "delta": 1e-6,
        "domain": {"x": {"levels": [0, 1]}, "z": numbers, "y": numbers},
    }
    order = {"dataset": version["lineage"]["dataset"], "model": "clustered", "study": CLUSTERED}
    refusal = problem(api.post("/v1/fits", json=order | {"privacy": privacy}), 422)
    assert "A private fit takes no `cluster`" in refusal["detail"]
    job = body(api.post(f"/v1/models/{ref}/derive", json={"privacy": privacy}), 202)
    assert api.rows(api.finish(job), n=100).clinic.is_unique


def test_a_covariate_of_the_clinic_does_not_pass_for_the_arm():
    model = local.fit(TRIAL, Study(**CLUSTERED | {"covariates": ["z", "beds"]}), 0, max_steps=20)
    assert local.effects(model)[0].interval is not None


@pytest.mark.parametrize(
    ("rows", "changes", "message"),
    [
        (TRIAL.with_columns(clinic=pl.when(ROW != 3).then(CLINIC)), {}, "missing in row 4"),
        (
            VISITS.with_columns(clinic=pl.when(ROW == 1).then(pl.lit("C19")).otherwise(CLINIC)),
            BY_WEEK,
            "varies within a subject: row 2",
        ),
        (
            TRIAL.with_columns(clinic=pl.when(X == 1).then(pl.lit("all")).otherwise(CLINIC)),
            {},
            "Arm 1 of 'x' has 1 cluster",
        ),
        (TRIAL.with_columns(clinic=ROW % 3), {}, "has 3 cluster"),
        (TRIAL, {"covariates": ["clinic"]}, "already named in `covariates`"),
    ],
)
def test_clusters_that_allow_no_interval_are_refused(rows, changes, message):
    with pytest.raises(InvalidError, match=message) as refusal:
        prepared(rows, CLUSTERED | changes)
    assert refusal.value.errors[0].loc == ["body", "study", "cluster"]


@pytest.mark.parametrize(
    ("rows", "changes", "advice"),
    [
        (TRIAL, {}, "'clinic' as `cluster`."),
        (TRIAL, {"covariates": ["clinic"]}, "'clinic' as `cluster`, not as a covariate."),
        (TRIAL.reverse(), {"where": "z > -1"}, "'clinic' as `cluster`."),
        (VISITS, BY_WEEK, "'clinic' as `cluster`."),
        (VISITS.with_columns(x=X * (pl.col("week") - 1)), BY_WEEK, "'clinic' as `cluster`."),
        (TRIAL.with_columns(ward=ROW // 5), {"cluster": "ward"}, "in place of 'ward'."),
    ],
)
def test_groups_that_share_an_arm_are_suspected(rows, changes, advice):
    assert advice in warned(rows, PLAIN | changes)["cluster_suspected"]


def test_recodings_ids_and_chance_are_not_suspected():
    random = np.random.default_rng(0)
    rows = TRIAL.select("z", "y", x=pl.Series(random.integers(0, 2, 300)), site=CLINIC)
    rows = rows.with_columns(
        id=ROW,
        label=X.replace_strict({0: "placebo", 1: "drug"}),
        milligrams=X * (10 + 10 * (ROW % 3)),
        sex=ROW % 2,
        group=2 * X + ROW % 2,
        **{f"count{k}": pl.Series(random.integers(0, 50 * k, 300)) for k in range(1, 30)},
    )
    assert "cluster_suspected" not in warned(rows, PLAIN)
    assert "cluster_suspected" not in warned(TRIAL, CLUSTERED)
