"""What holds of predictions and of `subjects` for any model, however well it fits."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.subjects.support import CLINIC_ARMS, WARD_ARMS, ask, codes, predict
from tests.support import courses, studies
from tests.support.server import body, problem

slow = pytest.mark.slow
COVARIATES = ["patient", *studies.CLINIC["covariates"]]


@pytest.fixture(scope="module")
def newcomers():
    """They reuse the fit's ids."""
    return studies.clinic(60, seed=5)[COVARIATES]


def test_predictions_are_the_samples_conditional_means(briefly_fitted):
    asked = {"potential_outcomes": CLINIC_ARMS}
    rows = briefly_fitted.rows("brief-clinic", n=1500, extras=["conditional_means"], **asked)
    found = predict(briefly_fitted, "brief-clinic", rows[COVARIATES], outcomes=["change"], **asked)
    means = ["change_treated_mean", "change_control_mean"]
    assert list(found) == ["row", "patient", *means, "in_fit", "extrapolated"]
    assert found.row.tolist() == list(range(1, 1501))
    assert found.patient.tolist() == rows.patient.tolist()
    assert not found.in_fit.any()
    for name in means:
        # A sampled subject has one member's mean, and a prediction is the average of them all.
        gaps = rows[name] - found[name]
        assert abs(gaps.mean()) < 4 * gaps.sem()
        assert gaps.std() < 0.25 * found[name].std()


def test_subjects_give_the_mean_of_the_predictions(briefly_fitted, newcomers):
    api, id = briefly_fitted, briefly_fitted.upload(newcomers)["id"]
    found = predict(api, "brief-clinic", id)
    effects = api.effects("brief-clinic", subjects=id, **CLINIC_ARMS)
    assert len(effects) == len(studies.CLINIC["outcomes"])
    for effect in effects:
        name = effect["outcome"]
        gap = (found[f"{name}_high_mean"] - found[f"{name}_placebo_mean"]).mean()
        assert effect["estimate"] == pytest.approx(gap, rel=1e-6)
        assert effect["interval"][0] < gap < effect["interval"][1]
        assert effect["doubly_robust"] is None


def test_those_in_the_fit_and_those_outside_its_range_are_marked(
    briefly_fitted, clinic_data, newcomers
):
    rows = pd.concat([clinic_data[COVARIATES].iloc[[10, 500, 1500]], newcomers[:3]])
    rows["age"] = [*rows.age[:4], 17, rows.age.iloc[5]]
    rows["country"] = [*["NZ"] * 5, "AU"]
    response = ask(briefly_fitted, "brief-clinic", rows, outcomes=["change"])
    found = pd.read_csv(io.BytesIO(response.content))
    assert found.in_fit.tolist() == [True, True, False, False, False, False]
    assert found.extrapolated.tolist() == [False, False, False, False, True, True]
    assert {"subjects_in_fit", "subjects_outside_range"} <= {
        *response.headers["x-warnings"].split(", ")
    }
    nameless = predict(briefly_fitted, "brief-clinic", rows.drop(columns="patient"))
    assert nameless.in_fit.tolist() == found.in_fit.tolist()
    assert "patient" not in nameless


def test_every_fault_of_the_subjects_is_named_with_its_rows(briefly_fitted, newcomers):
    lacking = problem(ask(briefly_fitted, "brief-clinic", newcomers.drop(columns="packs")), 422)
    assert lacking["errors"][0]["loc"] == ["body", "subjects", "packs"]
    assert "no column 'packs'" in lacking["detail"]
    rows = newcomers.astype({"age": object, "dose_mg": object})
    rows.loc[[2, 6], "site"], rows.loc[4, "age"], rows.loc[8, "dose_mg"] = "mars", None, "lots"
    id = briefly_fitted.upload(rows)["id"]
    for route in ("predictions", "effects", "margins"):
        response = briefly_fitted.post(f"/v1/models/brief-clinic/{route}", json={"subjects": id})
        detail = problem(response, 422)["detail"]
        assert "'site' is 'mars' in rows 3, 7, a level that the fit never saw" in detail
        assert "'age' is missing in row 5" in detail
        assert "'dose_mg' is 'lots' in row 9, which is not a number" in detail
    problem(ask(briefly_fitted, "brief-clinic", "ds_0"), 404)


@slow
def test_requests_that_make_no_sense_are_refused(briefly_fitted, newcomers, ward_data):
    api, id = briefly_fitted, briefly_fitted.upload(newcomers)["id"]
    both = api.post("/v1/models/brief-clinic/effects", json={"subjects": id, "given": "age > 60"})
    assert problem(both, 422)["errors"][0]["loc"] == ["body", "given"]
    curved = api.rows("brief-curved", n=5)
    assert "has no default" in problem(ask(api, "brief-curved", curved), 422)["detail"]
    of_event = ask(api, "brief-ward", ward_data[:9], outcomes=["status"], quantiles=[0.5])
    assert "give `times`" in problem(of_event, 422)["detail"]


@slow
def test_quantiles_hold_their_share_of_the_samples(briefly_fitted):
    api, asked = briefly_fitted, {"potential_outcomes": {"high": {"arm": "high"}}}
    rows = api.rows("brief-clinic", n=6000, **asked)
    id = api.upload(rows[COVARIATES])["id"]
    found = predict(api, "brief-clinic", id, quantiles=[0.1, 0.9], **asked)
    for name in ("change", "cost"):
        for share in (0.1, 0.9):
            gaps = rows[f"{name}_high"] - found[f"{name}_high_q{share}"]
            # Many cost nothing, so a quantile may sit on that spike.
            assert (gaps < 0).mean() - 0.015 < share < (gaps <= 0).mean() + 0.015
    assert set(found["severity_high_q0.9"]) <= set(studies.SEVERITIES)
    margins = api.margins("brief-clinic", subjects=id, do={"arm": "high"}, quantiles=[0.1, 0.9])
    by_name = {margin["outcome"]: margin for margin in margins}
    for share, quantile in by_name["change"]["quantiles"].items():
        assert (rows.change_high <= quantile).mean() == pytest.approx(float(share), abs=0.015)
    shares = rows.severity_high.value_counts(normalize=True).to_dict()
    assert by_name["severity"]["probabilities"] == pytest.approx(shares, abs=0.02)


@slow
@pytest.mark.parametrize("format", ["ndjson", "xpt", "dataset-json", "xlsx", "dta", "sav"])
def test_every_format_holds_the_same_predictions(briefly_fitted, newcomers, format):
    api, rows = briefly_fitted, newcomers.assign(patient=[f"P{10**k}" for k in range(60)])
    asked = {"outcomes": ["change", "severity"], "quantiles": [0.5]}
    response = ask(api, "brief-clinic", rows, format=format, **asked)
    assert response.status_code == 200, response.text
    again, found = api.upload(response.content), predict(api, "brief-clinic", rows, **asked)
    assert (again["rows"], len(again["columns"])) == found.shape
    assert again["columns"][2]["mean"] == pytest.approx(found.iloc[:, 2].mean(), rel=1e-6)


@slow
def test_with_visits_and_an_event(briefly_fitted):
    api, ward = briefly_fitted, courses.ward(80, seed=9)
    id = api.upload(ward)["id"]
    asked = {"potential_outcomes": WARD_ARMS, "times": [30, 90]}
    found = predict(api, "brief-ward", id, **asked)
    firsts = ward.drop_duplicates("patient")
    assert found.row.tolist() == list(np.repeat(firsts.index + 1, 2))
    assert found.time.tolist() == [30, 90] * 80
    # One row for each subject says as much as all their visits.
    wide = predict(api, "brief-ward", firsts.drop(columns="day"), **asked)
    pd.testing.assert_frame_equal(wide.drop(columns="row"), found.drop(columns="row"))
    margins = api.margins("brief-ward", subjects=id, do={"arm": "drug"}, times=[30, 90])
    assert len(margins) == 4
    for margin in margins:
        own = found[found.time == margin["time"]]
        weights = own.score_treated_weight if margin["outcome"] == "score" else None
        mean = np.average(own[f"{margin['outcome']}_treated_mean"], weights=weights)
        assert margin["mean"] == pytest.approx(mean, rel=1e-6)


@slow
def test_a_models_own_subjects_have_its_own_margins(briefly_fitted):
    api = briefly_fitted
    rows = api.rows("brief-ward", n=1500, censoring=False, do={"arm": "drug"})
    id, asked = api.upload(rows)["id"], {"do": {"arm": "drug"}, "times": [90]}
    score, risk = api.margins("brief-ward", subjects=id, **asked)
    seen, last = rows.score[rows.day == 90], courses.last_rows(rows)
    died = (last.status == "died") & (last.stop <= 90)
    assert score["mean"] == pytest.approx(seen.mean(), abs=4 * seen.sem())
    assert risk["mean"] == pytest.approx(died.mean(), abs=4 * died.sem())
    (ratio,) = api.effects("brief-ward", subjects=id, measure="hazard_ratio", times=[90])
    (whole,) = api.effects("brief-ward", measure="hazard_ratio", times=[90])
    assert ratio["estimate"] == pytest.approx(whole["estimate"], rel=0.03)
    assert ratio["interval"] == pytest.approx(whole["interval"], rel=0.1)


@slow
def test_a_word_that_an_upload_takes_for_missing_is_still_the_fits_level(api):
    random = np.random.default_rng(0)
    grade, x = random.choice(["NA", "1", "2", None], 400), random.integers(2, size=400)
    rows = pd.DataFrame({"grade": grade, "x": x, "y": 5.0 * (grade == "NA") + random.random(400)})
    study = {"treatments": ["x"], "outcomes": ["y"], "covariates": ["grade"]}
    dataset = api.upload(rows, not_missing="NA")
    ref = api.finish(api.start_fit(dataset, "worded", study, training=studies.BRIEF))
    upload = api.upload("k,grade\n1,NA\n2,\n3,1\n")
    assert upload["columns"][1]["missing"] == 2
    found = predict(api, ref, upload["id"])
    assert found.y_0_mean.tolist() == pytest.approx([5.5, 0.5, 0.5], abs=0.5)
    # So few values cannot tell anyone apart, but the fit's own file is known.
    assert found.in_fit.isna().all()
    assert predict(api, ref, dataset["id"]).in_fit.all()
    api.delete(f"/v1/datasets/{dataset['id']}").raise_for_status()
    answer = body(api.post(f"/v1/models/{ref}/effects", json={"subjects": upload["id"]}))
    assert "in_fit_unknown" in codes(answer)
