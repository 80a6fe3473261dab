"""`among` is true of the rows in `potential_outcomes`."""

import pytest

from tests.subjects.support import ARMS, CLINIC_ARMS, WARD_ARMS, codes
from tests.support import courses, studies
from tests.support.deriving import derive, fit_scenario
from tests.support.server import body, problem

slow = pytest.mark.slow


def agrees(entry, values):
    found = entry["estimate" if "estimate" in entry else "mean"]
    return abs(found - values.mean()) < 4 * (values.sem() ** 2 + entry["mc_error"] ** 2) ** 0.5


@slow
def test_the_effect_on_the_treated(briefly_fitted):
    api, asked = briefly_fitted, {"outcomes": ["change"]}
    rows = api.rows("brief-clinic", n=20_000, potential_outcomes=CLINIC_ARMS)
    treated = rows[rows.arm == "high"]
    (effect,) = api.effects("brief-clinic", among={"arm": "high"}, **CLINIC_ARMS, **asked)
    assert agrees(effect, treated.change_treated - treated.change_control)
    assert effect["interval"][0] < effect["estimate"] < effect["interval"][1]
    assert effect["doubly_robust"] is None
    (margin,) = api.margins("brief-clinic", among={"arm": "high"}, do={"arm": "placebo"}, **asked)
    assert agrees(margin, treated.change_control)
    assert not agrees(margin, rows.change_control)


@slow
def test_with_given_a_treatment_left_unset_and_subjects(briefly_fitted):
    api, asked = briefly_fitted, {"outcomes": ["change"], "among": {"arm": "low"}}
    rows = api.rows("brief-clinic", n=60_000, potential_outcomes=CLINIC_ARMS, censoring=False)
    low = rows[rows.arm == "low"]
    (unset,) = api.margins("brief-clinic", do=[{}], given="packs > 0", **asked)
    assert agrees(unset, low.change[low.packs > 0])
    smokers = rows[rows.packs > 0][:10_000]
    id, asked = api.upload(smokers)["id"], asked | {"among": {"arm": "placebo"}}
    (own,) = api.margins("brief-clinic", do={"arm": "high"}, subjects=id, **asked)
    assert agrees(own, smokers.change_treated[smokers.arm == "placebo"])
    assert not agrees(own, smokers.change_treated)
    by_query = api.get("/v1/models/brief-clinic/effects?among.arm=low&outcomes=change")
    assert body(by_query)["effects"] == api.effects(
        "brief-clinic", outcomes=["change"], among={"arm": "low"}
    )


def test_with_visits_and_an_event(briefly_fitted):
    api, asked = briefly_fitted, {"potential_outcomes": WARD_ARMS, "censoring": False}
    rows = api.rows("brief-ward", n=20_000, **asked)
    treated = rows[rows.patient.isin(rows.patient[rows.arm == "drug"])]
    score, risk = api.margins(
        "brief-ward", among={"arm": "drug"}, do=WARD_ARMS["control"], times=[90]
    )
    assert agrees(score, treated.score_control[treated.day == 90].dropna())
    assert not agrees(score, rows.score_control[rows.day == 90].dropna())
    last = courses.last_rows(treated)
    assert agrees(risk, (last.status_control == "died") & (last.stop_control <= 90))
    assert score["interval"]
    assert risk["interval"]


@slow
def test_a_treatment_that_changes_is_taken_when_it_is_first_given(api):
    ref = fit_scenario(api, "feedback", 600, training=studies.BRIEF)
    rows = api.rows(ref, n=40_000, potential_outcomes=ARMS)
    study = body(api.get(f"/v1/models/{ref}"))["study"]
    started = rows.groupby(study["subject"]).x.transform("first") == 1
    asked = {"among": {"x": 1}, "do": {"x": 0}, "times": [1]}
    answer = body(api.post(f"/v1/models/{ref}/margins", json=asked))
    assert agrees(answer["margins"][0], rows.y_control[started & (rows[study["visit"]] == 1)])
    assert "among_first_treatment" in codes(answer)


@slow
def test_a_later_treatment_has_no_interval(api):
    ref = fit_scenario(api, "two-stage", 600, training=studies.BRIEF)
    neither = {"x0": 0, "x1": 0}
    rows = api.rows(ref, n=60_000, potential_outcomes={"neither": neither})
    for name, has_interval in (("x0", True), ("x1", False)):
        answer = body(
            api.post(f"/v1/models/{ref}/margins", json={"among": {name: 1}, "do": neither})
        )
        assert agrees(answer["margins"][0], rows.y_neither[rows[name] == 1])
        assert bool(answer["margins"][0]["interval"]) == has_interval
        assert ("among_not_identified" in codes(answer)) != has_interval


@slow
@pytest.mark.parametrize(
    "changes",
    [{"assignment": {"strength": 2}}, {"margin": {"y": {"measure": "ratio", "value": 2}}}],
)
def test_a_derived_version(api, changes):
    rows = api.table("benchmarks/weak-overlap", n=800).to_pandas()
    study = body(api.get("/v1/benchmarks/weak-overlap"))["study"]
    fitted = api.fit(rows.assign(y=rows.y + 10), "raised", study, training=studies.BRIEF)
    ref = derive(api, fitted, **changes)
    rows = api.rows(ref, n=60_000, potential_outcomes=ARMS)
    treated = rows[rows.x == 1]
    (margin,) = api.margins(ref, among={"x": 1}, do={"x": 1})
    assert agrees(margin, treated.y)
    assert margin["interval"] is None
    (own,) = api.margins(ref, subjects=api.upload(treated[:3000])["id"], do={"x": 1})
    assert agrees(own, treated.y[:3000])


@pytest.mark.parametrize(
    ("ref", "among", "words"),
    [
        ("brief-clinic", {"sex": "F"}, "not a treatment"),
        ("brief-clinic", {"arm": "medium"}, "has no level 'medium'"),
        ("brief-curved", {"x": 1}, "is a dose"),
    ],
)
def test_what_is_no_arm_is_refused(briefly_fitted, ref, among, words):
    refusal = problem(briefly_fitted.post(f"/v1/models/{ref}/margins", json={"among": among}), 422)
    assert words in refusal["detail"]
    assert refusal["errors"][0]["loc"] == ["body", "among", *among]
