"""Reports over HTTP: each design, and a report's life beside its version and its dataset."""

import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

from tests.support import studies
from tests.support.in_process import InProcess
from tests.support.operating import worker_for
from tests.support.server import Server, body, problem, wait_until
from tests.support.shared_server import SERVE

BRIEF = {"max_steps": 40}
HOSTILE = '"><script>alert(1)</script>'


@pytest.fixture(scope="module")
def automatic(tmp_path_factory):
    with Server(
        tmp_path_factory.mktemp("reports"), command=SERVE, automatic_reports=True
    ) as server:
        yield server.api


def report_of(api, ref):
    """Also checks that the page is whole, and safe."""
    page = api.get(f"/v1/models/{ref}/report", params={"format": "html"})
    assert page.status_code == 200, page.text
    assert page.headers["content-type"].startswith("text/html")
    assert "<svg" in page.text
    assert not re.search(r"<script|<link|<img|https?:|\bnan\b", page.text)
    report = body(api.get(f"/v1/models/{ref}/report"))
    return report | {"scores": {score["name"]: score for score in report["scores"]}}


def report_jobs(api, ref):
    jobs = body(api.get("/v1/jobs"))["items"]
    return [job for job in jobs if job["kind"] == "report" and job["request"]["model"] == ref]


@pytest.mark.slow
def test_a_report_follows_its_version_through_life(automatic):
    api, data = automatic, studies.tiny(200)
    data[HOSTILE] = ["only-two"] * 2 + [HOSTILE, "plain"] * 99
    data["x"] = np.where(data["x"], "z" + HOSTILE, "control")
    dataset, study = api.upload(data), studies.TINY | {"covariates": ["z", HOSTILE]}
    ref = api.finish(api.start_fit(dataset, "life", study, training=BRIEF))
    (job,) = wait_until(lambda: report_jobs(api, ref), "a report that nobody asked for")
    first = report_of(api, ref)
    assert [each["id"] for each in report_jobs(api, ref)] == [job["id"]]
    assert (first["dataset"], first["omitted"]) == (dataset["id"], [])
    assert first["rare_levels"] == {HOSTILE: 1}
    assert "only-two" not in str(first)
    (effect,), means = first["effects"], data.groupby("x")["y"].mean()
    assert effect["estimate"] == pytest.approx(api.effects(ref)[0]["estimate"])
    assert effect["unadjusted"]["real"] == pytest.approx(means.iloc[1] - means.iloc[0])

    margin = {"y": {"family": "normal", "mean": 9, "sd": 1}}
    derived = api.finish(body(api.post(f"/v1/models/{ref}/derive", json={"margin": margin}), 202))
    scores = report_of(api, derived)["scores"]
    assert (scores["distributions"]["verdict"], scores["calibration"]["verdict"]) == (
        "changed",
        "good",
    )

    assert api.delete(f"/v1/datasets/{dataset['id']}").status_code == 204
    assert report_of(api, ref) == first
    archive = api.get(f"/v1/models/{ref}/archive").content
    assert not [
        name for name in zipfile.ZipFile(io.BytesIO(archive)).namelist() if "report" in name
    ]
    body(api.post("/v1/models/moved/versions", content=archive), 201)
    alone = report_of(api, "moved")
    assert [omission["code"] for omission in alone["omitted"]] == ["dataset_elsewhere"]
    assert set(alone["scores"]) == {"overlap", "calibration"}
    api.upload(data)
    assert report_of(api, "moved")["scores"] == first["scores"]

    assert api.delete(f"/v1/models/{ref}").status_code == 204
    problem(api.get(f"/v1/models/{ref}/report"), 404)


@pytest.mark.slow
def test_a_waiting_report_stands_in_the_way_of_nothing(tmp_path):
    with (
        InProcess(tmp_path, worker_queues="fits", automatic_reports=True) as server,
        worker_for(server),
    ):
        api = server.api
        dataset = api.upload(studies.tiny())
        ref = api.finish(api.start_fit(dataset, "m", studies.TINY, training=studies.BRIEF))
        early = problem(api.get(f"/v1/models/{ref}/report?wait=0"), 409)
        assert early["code"] == "report_not_ready"
        assert api.delete(f"/v1/datasets/{dataset['id']}").status_code == 204
        assert api.delete(f"/v1/models/{ref}").status_code == 204
        assert [job["state"] for job in report_jobs(api, ref)] == ["cancelled"]


def test_a_dose_after_its_dataset_was_deleted(api):
    dataset = api.upload(studies.combination(150, 7))
    ref = api.finish(api.start_fit(dataset, "report-dose", studies.COMBINATION, training=BRIEF))
    assert api.delete(f"/v1/datasets/{dataset['id']}").status_code == 204
    assert not report_jobs(api, ref), "this server makes none unasked"
    report = report_of(api, ref)
    assert [omission["code"] for omission in report["omitted"]] == ["dataset_deleted"]
    curve = report["dose_response"][0]["margins"]
    asked = api.margins(ref, do=[margin["do"] for margin in curve], outcomes=["y"])
    assert [m["mean"] for m in curve] == pytest.approx([m["mean"] for m in asked], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two-stage", "survival-2", "informative-censoring"])
def test_benchmark_designs(automatic, name):
    api = automatic
    data = api.table(f"benchmarks/{name}", n=200).to_pandas()
    study = body(api.get(f"/v1/benchmarks/{name}"))["study"]
    report = report_of(api, api.fit(data, name, study, training=BRIEF))
    assert (report["omitted"], report["subjects"]["real"]) == ([], 200)
    assert report["scores"]["calibration"]["verdict"] == "good"
    assert len(report["cumulative_incidence"]) == ("event" in study)
    for found in report["cumulative_incidence"]:
        subjects = (
            data.groupby("id").agg({"x": "first", "visit": "last", "y": "last"})
            if "visit" in study
            else data
        )
        controls = subjects[subjects["x"] == 0]
        fitter = KaplanMeierFitter().fit(controls[study.get("visit", "time")], controls["y"])
        curve = found["curves"][0]
        shown = pd.Series(curve["values"], found["times"], float).dropna()
        assert (curve["source"], curve["arm"], len(shown) > 2) == ("real", "0", True)
        assert shown.tolist() == pytest.approx(list(1 - fitter.predict(shown.index)), abs=1e-5)


@pytest.mark.slow
def test_labelled_visits_with_an_outcome_and_competing_events(automatic):
    random, visits = np.random.default_rng(0), np.array(["week 1", "week 2", "week 3"])
    ids, visit = np.divmod(np.arange(600), 3)
    status = random.choice(["well", "relapse", "death"], 600, p=[0.8, 0.12, 0.08])
    data = pd.DataFrame({"id": ids, "visit": visits[visit], "x": ids % 2, "status": status})
    data["y"] = visit + random.normal(size=600)
    ended = data["status"] != "well"
    data = data[ended.groupby(ids).cumsum() == ended]
    event = {"status": "status", "value": "relapse", "competing": ["death"]}
    study = {"treatments": ["x"], "outcomes": ["y"], "subject": "id", "visit": "visit"}
    ref = automatic.fit(data, "competing", study | {"event": event}, training=BRIEF)
    report, controls = report_of(automatic, ref), data[data["x"] == 0]
    (means,), (risks,) = report["trajectories"], report["cumulative_incidence"]
    assert means["times"] == risks["times"] == visits.tolist()
    expected = controls.groupby("visit")["y"].mean().tolist()
    assert means["curves"][0]["values"] == pytest.approx(expected, abs=1e-5)
    relapsed = (controls["status"] == "relapse").sum() / 100  # nobody is censored early
    assert risks["curves"][0]["values"][-1] == pytest.approx(relapsed)
    assert report["scores"]["calibration"]["verdict"] == "good"
