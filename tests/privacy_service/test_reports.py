"""Reports, power and archives of private versions, whose rows need not fit their domain."""

import io
import json
import re
import zipfile

import numpy as np
import pytest
from lifelines import KaplanMeierFitter

from tests.privacy_service.support import DOMAIN, ask_fit, budget, fresh_rows, privacy
from tests.support import courses, studies
from tests.support.deriving import derive
from tests.support.server import body, problem


def report_of(api, ref):
    page = api.get(f"/v1/models/{ref}/report?format=html").raise_for_status().text
    assert not re.search(r"\bnan\b", page)
    report = body(api.get(f"/v1/models/{ref}/report"))
    assert ("This report is not private" in page) == (report["dataset"] is not None)
    report["scores"] = {score["name"]: score for score in report["scores"]}
    return report | {"distributions": {d["column"]: d for d in report["distributions"]}}


def power_of(api, ref, **fields):
    order = {"n": [60], "replicates": 100, "seed": 0} | fields
    job = api.job(body(api.post(f"/v1/models/{ref}/power", json=order), 202), wait=170)
    assert job["state"] == "succeeded", job
    return job["result"]["power"][0]


def real_shares(distribution):
    return dict(zip(distribution["levels"], distribution["shares"]["real"], strict=True))


@pytest.mark.slow
def test_real_rows_are_compared_as_they_are_and_found_through_the_job(api):
    rows = fresh_rows(400).assign(site=["north", "south", "east", "north"] * 99 + ["rare"] * 4)
    rows.loc[:19, "y"] = np.nan
    study = studies.TINY | {"covariates": ["z", "site"]}
    domain = DOMAIN | {"z": {"min": 0, "max": 4}, "site": {"levels": ["south", "north", "rare"]}}
    first = api.upload(rows)
    ref = api.finish(api.start_fit(first, "narrow", study, privacy=privacy(50, domain=domain)))
    assert api.delete(f"/v1/datasets/{first['id']}").status_code == 204
    assert report_of(api, ref)["omitted"][0]["code"] == "dataset_deleted"

    again = api.upload(rows)
    report = report_of(api, ref)
    assert (report["dataset"], report["subjects"]["real"]) == (again["id"], 400)
    assert report["outside_domain"] == pytest.approx(
        {"z": (rows["z"] < 0).mean(), "site": 99 / 400, "y": 20 / 400}
    )
    assert real_shares(report["distributions"]["site"])["north"] == 198 / 400
    assert report["distributions"]["z"]["edges"][0] < -1
    verdicts = {name: score["verdict"] for name, score in report["scores"].items()}
    assert (verdicts["outside_domain"], verdicts["distributions"]) == ("flagged", "flagged")
    assert (verdicts["calibration"], verdicts["rare_levels"]) == ("good", "good")
    means = rows.groupby("x")["y"].mean()
    assert report["effects"][0]["unadjusted"]["real"] == pytest.approx(means[1] - means[0])

    chosen = derive(api, ref, "narrow", margin={"y": {"family": "normal", "mean": "x/2", "sd": 1}})
    assert report_of(api, chosen)["dataset"] == again["id"]
    # A t-test of half a standard deviation has this power.
    assert power_of(api, chosen, replicates=600)["power"] == pytest.approx(0.48, abs=0.08)
    assert len(budget(api, again)["charges"]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("blank", [False, True])
def test_visits_and_events_are_compared(api, blank):
    rows = courses.ward(300, seed=11)
    study = courses.WARD | {"event": courses.WARD["event"] | {"competing": []}}
    statuses = {"levels": ["alive", "died", "withdrew"]}
    if blank:
        rows["status"] = rows["status"].where(rows["status"] == "died")
        statuses = {"levels": ["died"], "nullable": True}
    domain = {
        "age": {"min": 18, "max": 100, "varies": False},
        "arm": {"levels": ["control", "drug"], "varies": False},
        "marker": {"min": -9, "max": 9},
        "score": {"min": 0, "max": 20},
        "stop": {"min": 0, "max": courses.END, "type": "integer"},
        "status": statuses,
    }
    ref = api.fit(rows, f"private-ward-{blank}", study, privacy=privacy(20, domain=domain))
    report = report_of(api, ref)
    assert (report["subjects"]["real"], report["outside_domain"]) == (300, {})

    def real_curve(entry):
        (curve,) = (c for c in entry["curves"] if (c["source"], c["arm"]) == ("real", "drug"))
        return curve["values"]

    treated = rows[rows["arm"] == "drug"]
    means = treated.groupby((treated["day"] / 30).round())["score"].mean()
    assert real_curve(report["trajectories"][0]) == pytest.approx(means.tolist(), 1e-4)
    last = courses.last_rows(treated)
    survival = KaplanMeierFitter().fit(last["stop"], last["status"] == "died")
    (risk,) = report["cumulative_incidence"]
    assert real_curve(risk) == pytest.approx(1 - survival.predict(risk["times"]).to_numpy(), 1e-4)
    assert 0 < power_of(api, ref, analysis="adjusted")["events"] < 60


@pytest.mark.slow
def test_a_private_g_is_compared_in_the_codes_of_the_fit_that_it_joined(server):
    api = server.api
    rows = fresh_rows(200).assign(site=["b", "b", "a", "b", "c"] * 40)
    rows["y"] = np.where(rows["y"] > 0.5, "yes", "no")
    study = studies.TINY | {"covariates": ["z", "site"]}
    ordinary = api.fit(rows, "joined", study, training=studies.BRIEF)
    domain = {"z": DOMAIN["z"], "x": {"levels": [1, 0]}, "site": {"levels": ["new", "c", "b"]}}
    ref = derive(api, ordinary, "joined", privacy=privacy(20, domain=domain))
    report = report_of(api, ref)
    assert real_shares(report["distributions"]["site"]) == pytest.approx(
        {"new": 0, "c": 0.2, "b": 0.6, "(other)": 0.2}
    )
    risks = (rows["y"] == "yes").groupby(rows["x"]).mean()
    assert report["effects"][0]["unadjusted"]["real"] == pytest.approx(risks[1] - risks[0])

    in_full = {"margin": {"y": {"family": "bernoulli", "p": 0.3}}, "dependence": {"strength": 0}}
    full = derive(api, ref, "joined", **in_full)
    assert api.delete(f"/v1/models/{ref}").status_code == 204
    specified = report_of(api, full)
    assert specified["dataset"] == report["dataset"]
    # A private g alone has no real outcome to regress on.
    assert [each["code"] for each in specified["omitted"]] == ["no_regression"]


@pytest.mark.slow
def test_only_the_report_tells_that_a_study_selected_nobody(api):
    study = studies.TINY | {"where": "z > 99"}
    ref = api.fit(fresh_rows(), "nobody", study, privacy=privacy())
    omission = report_of(api, ref)["omitted"][0]
    assert (omission["code"], omission["detail"][:6]) == ("too_few_subjects", "Only 0")


def test_an_import_keeps_its_scope_but_cannot_claim_another(api):
    dataset = api.upload(fresh_rows())
    private = api.finish(body(ask_fit(api, dataset, model="exported"), 202))
    archive = api.get(f"/v1/models/{private}/archive").content
    imported = body(api.post("/v1/models/reimported/versions", content=archive), 201)
    assert imported["privacy"] == body(api.get(f"/v1/models/{private}"))["privacy"]
    assert len(budget(api, dataset)["charges"]) == 1

    ordinary = api.finish(api.start_fit(dataset, "exported", studies.TINY, training=studies.BRIEF))
    original = zipfile.ZipFile(io.BytesIO(api.get(f"/v1/models/{ordinary}/archive").content))
    with zipfile.ZipFile(edited := io.BytesIO(), "w") as output:
        record = json.loads(original.read("version.json")) | {"privacy": imported["privacy"]}
        for name in original.namelist():
            content = json.dumps(record) if name == "version.json" else original.read(name)
            output.writestr(name, content)
    refused = problem(api.post("/v1/models/reimported/versions", content=edited.getvalue()), 422)
    assert "privacy scope" in refused["detail"]
