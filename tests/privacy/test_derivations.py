"""An ordinary version whose g is replaced by a private one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cohortsmith.model.deriving.changes import derive_model
from cohortsmith.model.private.deriving import with_private_past
from cohortsmith.spec.derive import Changes
from tests.support.deriving import derive
from tests.support.private import between, codes, design, ignore, levels, sample
from tests.support.server import body, problem

pytestmark = pytest.mark.slow

STUDY = {"treatments": ["x"], "outcomes": ["y"], "covariates": ["z", "site"]}
DOMAIN = {"z": between(-6, 6, decimals=2), "site": levels("c", "new", "a", "b"), "x": levels(1, 0)}
PRIVACY = {"epsilon": 10, "delta": 1e-6, "domain": DOMAIN}
OF_THE_REQUEST = ["epsilon_large", "no_budget"]
IN_FULL = {
    "margin": {"y": {"family": "normal", "mean": "3 * x", "sd": 1}},
    "dependence": {"correlations": {"z": 0.5}},
}


@pytest.fixture(scope="module")
def ordinary(api):
    random, n = np.random.default_rng(0), 3000
    z, site = random.normal(size=n), random.choice(["a", "b", "c"], n, p=[0.6, 0.3, 0.1])
    x = (random.logistic(size=n) < z + (site == "c")).astype(int)
    y = 2 * x + z + 2 * (site == "c") + random.normal(size=n)
    rows = pd.DataFrame({"z": z, "site": site, "x": x, "y": y})
    dataset = api.upload(rows)
    return api.finish(api.start_fit(dataset, "to-privatise", STUDY)), dataset, rows


@pytest.fixture(scope="module")
def partly(api, ordinary):
    return derive(api, ordinary[0], "partly-private", privacy=PRIVACY)


def test_a_private_g_keeps_the_margin_and_says_what_is_not_private(api, ordinary, partly):
    ref, _, real = ordinary
    assert body(api.get(f"/v1/models/{partly}"))["privacy"]["scope"] == "covariates_only"
    stream = api.get(f"/v1/models/{partly}/samples?n=5")
    assert stream.headers["X-Privacy-Scope"] == "covariates_only"
    assert "as a whole is not private" in stream.headers["X-Privacy-Statement"]
    answer = body(api.get(f"/v1/models/{partly}/effects"))
    assert codes(answer) == ["outcomes_not_private", *OF_THE_REQUEST]
    (effect,) = answer["effects"]
    assert effect["estimate"] == pytest.approx(api.effects(ref)[0]["estimate"], abs=0.02)
    assert (effect["interval"], effect["doubly_robust"]) == (None, None)

    treated, control = (api.rows(partly, n=50_000, do={"x": x}).y.mean() for x in (1, 0))
    assert treated - control == pytest.approx(effect["estimate"], abs=0.03)
    made = api.rows(partly, n=50_000)
    for column, within in (("x", 0.08), ("y", 0.25)):
        means = [rows.groupby("site")[column].mean()[["a", "b", "c"]] for rows in (real, made)]
        assert means[1].to_numpy() == pytest.approx(means[0].to_numpy(), abs=within)
    assert made.z.corr(made.x) == pytest.approx(real.z.corr(real.x), abs=0.06)


def test_later_changes_keep_the_private_g(api, partly):
    later = derive(api, partly, "partly-later", assignment={"strength": 0})
    assert body(api.get(f"/v1/models/{later}"))["privacy"]["scope"] == "covariates_only"
    made = api.rows(later, n=20_000)
    assert made[["z", "site"]].equals(api.rows(partly, n=20_000)[["z", "site"]])
    assert abs(made.z.corr(made.x)) < 0.03


@pytest.mark.parametrize("name", ["one time point", "two stages"])
def test_covariates_and_treatments_owe_nothing_to_the_ordinary_fit(name):
    case = design(name)
    case = replace(case, study=case.study | {"outcomes": [case.response], "modifiers": []})
    past = replace(case, reads_outcomes=False).fit("neural")
    numbers = [c for c in case.study["covariates"] if "min" in case.domain[c]]
    other = case.rows.assign(**{c: 3 * case.rows[c] + 1 for c in numbers}).replace("<script>", "zz")
    cohorts = []
    for rows in (case.rows, other):
        parent = with_private_past(replace(case, rows=rows).fit_ordinarily(), past)
        model, _ = derive_model(parent, Changes(privacy=case.privacy()), None, ignore)
        cohorts.append(sample(model, 5000))
    protected = [*case.study["covariates"], *case.study["treatments"]]
    assert cohorts[0][protected].equals(cohorts[1][protected])
    assert not cohorts[0].equals(cohorts[1])


@pytest.mark.parametrize("at_once", [True, False])
def test_specifying_all_the_rest_makes_the_scope_full(api, ordinary, partly, at_once):
    ref, dataset, _ = ordinary
    parent, asked = (ref, {"privacy": PRIVACY}) if at_once else (partly, {})
    full = derive(api, parent, "wholly-private", **IN_FULL, **asked)
    version = body(api.get(f"/v1/models/{full}"))
    assert (version["privacy"]["scope"], codes(version)) == ("full", OF_THE_REQUEST)
    assert version["study"]["reference"] == {"x": 1}
    assert version["lineage"]["subjects_used"] is None
    archive = api.get(f"/v1/models/{full}/archive").content
    for secret in (
        dataset["sha256"],
        dataset["id"],
        body(api.get(f"/v1/models/{parent}"))["sha256"],
    ):
        assert secret.encode() not in archive
    made = api.rows(full, n=50_000, do={"x": 1})
    assert (made.y.mean(), made.y.std()) == pytest.approx((3, 1), abs=0.02)
    assert made.y.corr(made.z) == pytest.approx(0.5, abs=0.03)

    relative = {"margin": {"y": {"measure": "difference", "value": 1}}}
    refusal = problem(api.post(f"/v1/models/{full}/derive", json=relative), 422)
    assert refusal["code"] == "no_fitted_outcomes"


def test_with_visits_only_a_fully_specified_version_may_have_a_private_g(api):
    case = design("indicator", 400)
    dataset = api.upload(case.rows)
    ref = api.finish(api.start_fit(dataset, "visits-to-privatise", case.study))
    refusal = api.post(f"/v1/models/{ref}/derive", json={"privacy": case.privacy()})
    assert problem(refusal, 422)["code"] == "scope_impossible"
    assert body(api.get(f"/v1/datasets/{dataset['id']}/budget"))["charges"] == []

    rest = {"margin": {"e": {"family": "hazard", "rate": 0.1}}, "dependence": {"strength": 0}}
    full = derive(api, ref, "visits-private", privacy=case.privacy(), **rest)
    assert body(api.get(f"/v1/models/{full}"))["privacy"]["scope"] == "full"
    risk = api.rows(full, n=20_000).groupby("id").e.max().mean()
    assert risk == pytest.approx(1 - np.exp(-0.4), abs=0.015)


@pytest.mark.parametrize(
    ("change", "where"),
    [
        ({"privacy": PRIVACY | {"domain": {"z": DOMAIN["z"], "x": DOMAIN["x"]}}}, "site"),
        ({"privacy": PRIVACY | {"domain": DOMAIN | {"x": between(0, 1)}}}, "x"),
        ({"privacy": PRIVACY | {"domain": DOMAIN | {"x": levels(0, 1, 2)}}}, "x"),
        ({"margin": {"y": {"family": "normal", "mean": 0, "sd": "x - 1"}}}, "sd"),
    ],
)
def test_a_bad_derivation_spends_nothing(api, ordinary, change, where):
    ref, dataset, _ = ordinary
    before = body(api.get(f"/v1/datasets/{dataset['id']}/budget"))["charges"]
    refusal = problem(api.post(f"/v1/models/{ref}/derive", json={"privacy": PRIVACY} | change), 422)
    assert [fault["loc"][-1] for fault in refusal["errors"]] == [where]
    assert body(api.get(f"/v1/datasets/{dataset['id']}/budget"))["charges"] == before
