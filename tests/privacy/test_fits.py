"""Private fits, as a custodian asks for them."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

from tests.support import courses, studies
from tests.support.deriving import derive, scenario_rows
from tests.support.files import warned
from tests.support.private import (
    CLINIC,
    CLINIC_DOMAIN,
    GENERATORS,
    WARD_DOMAIN,
    between,
    codes,
    design,
    levels,
)
from tests.support.server import body, problem

pytestmark = pytest.mark.slow

SIMPLE = {"treatments": ["x"], "outcomes": ["y"], "covariates": ["z"]}
SIMPLE_DOMAIN = {"x": levels("b", "a"), "y": between(-5, 5), "z": between(0, 1, decimals=1)}


def privacy(domain, epsilon=1, **rest):
    return {"epsilon": epsilon, "delta": 1e-6, "domain": domain} | rest


def simple_rows(seed, n=200):
    random = np.random.default_rng(seed)
    columns = {"z": random.random(n), "x": random.choice(["a", "b"], n), "y": random.normal(size=n)}
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def private_clinic(api):
    rows = studies.clinic(8000, seed=11)
    dataset = api.upload(rows)
    job = api.start_fit(dataset, "private-clinic", CLINIC, privacy=privacy(CLINIC_DOMAIN, 20))
    return api.finish(job), dataset, rows


@pytest.mark.parametrize("generator", GENERATORS)
def test_a_confounded_effect_is_recovered_at_epsilon_1(api, generator):
    rows = scenario_rows(api, "weak-overlap", "beta=0", n=5000)
    study = body(api.get("/v1/benchmarks/weak-overlap"))["study"]
    domain = dict.fromkeys(rows, between(-10, 10)) | {"x": levels(0, 1)}
    ref = api.fit(rows, "private-weak", study, privacy=privacy(domain, generator=generator))
    answer = body(api.get(f"/v1/models/{ref}/effects"))
    (effect,) = answer["effects"]
    assert rows.groupby("x").y.mean().diff()[1] > 2.6
    # Twice the RMSE that is promised, since the noise cannot be seeded.
    assert effect["estimate"] == pytest.approx(2, abs=0.3)
    low, high = effect["interval"]
    assert low < effect["estimate"] < high
    assert 0.1 < high - low < 0.4
    assert codes(answer) == ["private_estimate", "no_budget"]
    assert "not valid for the real study" in answer["warnings"][0]["detail"]


def test_every_kind_of_column_is_lifelike_and_as_declared(api, private_clinic):
    ref, _, real = private_clinic
    made = api.rows(ref, n=40_000)
    assert list(made) == [name for name in real if name not in ("note", "unused")]
    assert made.age.between(18, 90).all()
    assert made.age.dtype == np.int64
    assert made.weight.equals(made.weight.round(1))
    assert set(made.country) == {"NZ"}
    assert made.isna().mean()[["weight", "change"]].to_numpy() == pytest.approx(
        real.isna().mean()[["weight", "change"]].to_numpy(), abs=0.02
    )
    assert not made.drop(columns=["weight", "change"]).isna().any(axis=None)
    assert (made.packs == 0).mean() == pytest.approx((real.packs == 0).mean(), abs=0.03)
    apart = pd.to_datetime(made.enrolled).median() - pd.to_datetime(real.enrolled).median()
    assert abs(apart.days) < 20
    numbers = ["age", "weight", "change", "visits"]
    assert made[numbers].corr().to_numpy() == pytest.approx(
        real[numbers].corr().to_numpy(), abs=0.15
    )


def test_effects_are_true_of_the_rows_and_near_the_truth(api, private_clinic):
    ref, arms = private_clinic[0], ("high", "placebo")
    effects = api.effects(ref, treated={"arm": "high"})
    made = [
        studies.as_numbers(api.rows(ref, n=60_000, do={"arm": a}, censoring=False)) for a in arms
    ]
    true = [studies.as_numbers(studies.clinic(200_000, 1, arm)) for arm in arms]
    for effect in effects:
        name = effect["outcome"]
        spread = true[0][name].std()
        of_rows, truth = (pair[0][name].mean() - pair[1][name].mean() for pair in (made, true))
        assert effect["estimate"] == pytest.approx(of_rows, abs=0.025 * spread)
        assert effect["estimate"] == pytest.approx(truth, abs=0.2 * spread)


def test_nothing_read_from_the_rows_is_in_the_version_or_its_archive(api, private_clinic):
    ref, dataset, _ = private_clinic
    version = body(api.get(f"/v1/models/{ref}"))
    assert (version["privacy"]["scope"], version["privacy"]["epsilon"]) == ("full", 20)
    assert version["study"]["reference"] == {"arm": "placebo", "cured": "no"}
    unknown = ("dataset", "dataset_sha256", "subjects_used", "subjects_dropped")
    assert [version["lineage"][key] for key in unknown] == [None] * 4
    job = api.job({"id": version["lineage"]["job"]})
    assert job["request"]["dataset"] == dataset["id"]
    archive = api.get(f"/v1/models/{ref}/archive").content
    assert dataset["sha256"].encode() not in archive
    assert dataset["id"].encode() not in archive
    assert json.loads(zipfile.ZipFile(io.BytesIO(archive)).read("model.json"))["robust_means"] == {}

    imported = body(api.post("/v1/models/private-import/versions", content=archive), 201)
    assert imported["privacy"] == version["privacy"]
    assert imported["lineage"]["imported"]["exported_as"] == ref
    assert api.rows("private-import").equals(api.rows(ref))


def test_deriving_keeps_the_scope_and_is_free_unless_it_reads_a_population(api, private_clinic):
    ref, dataset, _ = private_clinic
    spent = body(api.get(f"/v1/datasets/{dataset['id']}/budget"))["spent"]
    chosen = derive(api, ref, "private-chosen", assignment={"strength": 0})
    assert body(api.get(f"/v1/models/{chosen}"))["privacy"]["scope"] == "full"
    assert body(api.get(f"/v1/datasets/{dataset['id']}/budget"))["spent"] == spent

    other = api.upload(simple_rows(2))
    small = api.finish(
        api.start_fit(other, "private-small", SIMPLE, privacy=privacy(SIMPLE_DOMAIN))
    )
    moved = derive(api, small, "private-moved", population={"dataset": other["id"]})
    assert body(api.get(f"/v1/models/{moved}"))["privacy"]["scope"] == "none"
    again = api.post(f"/v1/models/{small}/derive", json={"privacy": privacy(SIMPLE_DOMAIN)})
    assert problem(again, 422)["code"] == "already_private"


def test_visits_events_and_dropout_are_learnt(api):
    real = courses.ward(8000, seed=11)
    ref = api.fit(real, "private-ward", courses.WARD, privacy=privacy(WARD_DOMAIN, 20))
    made = api.rows(ref, n=30_000)
    assert set(made.day) == set(courses.DAYS)
    assert len(made) / 30_000 == pytest.approx(len(real) / 8000, abs=0.1)
    ends = [courses.last_rows(rows) for rows in (real, made)]
    shares = [end.status.value_counts(normalize=True).sort_index().to_numpy() for end in ends]
    assert shares[1] == pytest.approx(shares[0], abs=0.03)
    curves = [
        KaplanMeierFitter().fit(e.stop, e.status == "died").predict([30, 60, 119]) for e in ends
    ]
    assert curves[1].to_numpy() == pytest.approx(curves[0].to_numpy(), abs=0.03)

    risks = [courses.last_rows(courses.ward(100_000, 1, arm)).status for arm in ("drug", "control")]
    truth = (risks[0] == "died").mean() - (risks[1] == "died").mean()
    (effect,) = api.effects(ref, outcomes=["status"], times=[courses.END])
    assert effect["estimate"] == pytest.approx(truth, abs=0.04)


def test_follow_up_keeps_to_its_declared_times(api):
    case = design("indicator", 2000)
    short = case.study | {"visits": [0, 1]}
    ref = api.fit(case.rows, "private-short", short, privacy=privacy(case.domain, 100))
    risk = api.rows(ref, n=20_000).groupby("id").e.max().mean()
    assert risk == pytest.approx(case.rows[case.rows.visit <= 1].e.sum() / 2000, abs=0.03)

    case = design("event time")
    domain = case.domain | {"t": between(3, 12, decimals=1), "e": levels(1, nullable=True)}
    rows = case.rows.assign(e=case.rows.e.where(case.rows.e == 1))
    made = api.rows(api.fit(rows, "private-late", case.study, privacy=privacy(domain)), n=5000)
    assert made.t.between(3, 12).all()
    assert set(made.e.dropna()) == {1}


def test_one_seed_gives_other_noise_but_a_version_gives_the_same_rows(api):
    dataset = api.upload(simple_rows(3))
    order = {"seed": 5, "privacy": privacy(SIMPLE_DOMAIN)}
    first, second = (
        api.finish(api.start_fit(dataset, "private-twice", SIMPLE, **order)) for _ in "12"
    )
    assert api.rows(first).equals(api.rows(first))
    assert not api.rows(first).equals(api.rows(second))
    assert codes(body(api.get(f"/v1/models/{first}"))) == ["privacy_noise_large", "no_budget"]


def test_what_is_fixed_stays_fixed_and_the_rest_is_warned_of(api):
    case = design("visits")
    rows = case.rows.assign(sex=np.where(case.rows.id % 2, "F", "M"), site=case.rows.id % 3)
    study = case.study | {"covariates": ["z", "sex", "site"], "baseline": ["sex"]}
    domain = case.domain | {"sex": levels("F", "M"), "site": levels(0, 1, 2)}
    domain["z"] = domain["z"] | {"varies": True}
    ref = api.fit(rows, "private-fixed", study, privacy=privacy(domain, 5))
    assert (api.rows(ref).groupby("id").sex.nunique() == 1).all()
    version = body(api.get(f"/v1/models/{ref}"))
    assert "In samples, 'site', 'x' may change" in warned(version)["columns_vary"]
    assert version["privacy"]["unit"] == "subject"
    assert "for each subject" in version["privacy"]["statement"]
    answer = body(api.get(f"/v1/models/{ref}/effects"))
    assert {effect["interval"] for effect in answer["effects"]} == {None}
    assert "through the course of 'z', 'site', 'x'" in warned(answer)["private_estimate"]


def test_rows_without_a_subject_are_said_to_be_protected_one_by_one(api):
    rows = simple_rows(6).assign(patient_id=[0] * 20 + [*range(1, 181)])
    dataset = api.upload(rows)
    body(api.put(f"/v1/datasets/{dataset['id']}/budget", json={"epsilon": 10_000, "delta": 1e-6}))
    asked = privacy(SIMPLE_DOMAIN, 10_000)
    ref = api.finish(api.start_fit(dataset, "private-rows", SIMPLE, privacy=asked))
    assert codes(body(api.get(f"/v1/models/{ref}"))) == ["epsilon_large"]
    headers = api.get(f"/v1/models/{ref}/samples?n=1").headers
    assert (headers["x-privacy-epsilon"], headers["x-privacy-delta"]) == ("10000", "1e-06")
    assert "private for each row" in headers["x-privacy-statement"]
    assert "not valid for the real study" in headers["x-privacy-statement"]
    report = body(api.get(f"/v1/models/{ref}/report"))
    (score,) = [score for score in report["scores"] if score["name"] == "repeated_id"]
    assert (score["verdict"], score["real"]) == ("flagged", 20)
    assert "patient_id" in api.get(f"/v1/models/{ref}/report?format=html").text


@pytest.mark.parametrize(
    ("rows", "where"),
    [
        (simple_rows(4).assign(x="never declared", y="text", z=1e9), None),
        (simple_rows(4).head(1), None),
        (simple_rows(4), "z > 100"),
    ],
    ids=["nothing as declared", "one subject", "nobody"],
)
def test_no_table_makes_a_private_fit_fail(api, rows, where):
    ref = api.fit(rows, "private-odd", SIMPLE | {"where": where}, privacy=privacy(SIMPLE_DOMAIN))
    made = api.rows(ref)
    assert set(made.x) <= {"a", "b"}
    assert made.y.between(-5, 5).all()
    assert made.z.between(0, 1).all()


@pytest.mark.parametrize(
    ("change", "study", "faults"),
    [
        ({"domain": {}}, {}, ["x", "y", "z"]),
        ({"domain": {"x": levels("a", "b"), "y": {"min": 0}}}, {}, ["y", "z"]),
        ({"domain": SIMPLE_DOMAIN | {"zz": between(0, 1)}}, {}, ["zz"]),
        ({"domain": SIMPLE_DOMAIN | {"z": between(1, 0)}}, {}, ["z"]),
        ({"domain": SIMPLE_DOMAIN | {"z": between(0.1, 0.9, type="integer")}}, {}, ["z"]),
        ({"domain": SIMPLE_DOMAIN | {"x": levels("a")}}, {}, ["x"]),
        ({"epsilon": 0, "delta": 1}, {}, ["epsilon", "delta"]),
        ({"epsilon": -1, "delta": 0}, {}, ["epsilon", "delta"]),
        ({"generator": "gan"}, {}, ["generator"]),
        ({}, {"subject": "id", "visit": "week"}, ["visits"]),
        ({}, {"where": "week > 0"}, ["where"]),
    ],
)
def test_a_bad_request_lists_its_faults_and_spends_nothing(api, change, study, faults):
    dataset = api.upload(simple_rows(5).assign(id=range(200), week=7777, z=6543.21))
    order = {"study": SIMPLE | study, "privacy": privacy(SIMPLE_DOMAIN) | change}
    response = api.post("/v1/fits", json={"dataset": dataset["id"], "model": "refused"} | order)
    assert [fault["loc"][-1] for fault in problem(response, 422)["errors"]] == faults
    assert "6543" not in json.dumps(response.json()["errors"])
    assert body(api.get(f"/v1/datasets/{dataset['id']}/budget"))["charges"] == []
