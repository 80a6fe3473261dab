"""Studies with visits and events, as people really lay them out, and what is refused."""

from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from tests.support import courses, studies
from tests.support.deriving import derive
from tests.support.server import body, problem
from tests.support.trials import assert_curves_within_bands

SMALL = courses.ward(120, seed=2)
REGULAR = SMALL.assign(day=((SMALL.day / 30).round() * 30).astype(int))
FINAL = REGULAR.assign(
    **{name: REGULAR.groupby("patient")[name].transform("last") for name in ("stop", "status")}
)
REPEATED = {
    key: courses.WARD[key] for key in ("subject", "visit", "treatments", "covariates", "outcomes")
}
TIMED = REPEATED | {"event": courses.WARD["event"]}


def edited(rows, row, **values):
    rows = rows.copy()
    rows.loc[row, list(values)] = list(values.values())
    return rows


SECOND = int(np.flatnonzero(FINAL.day == 30)[0])


@pytest.mark.parametrize(
    ("rows", "study", "words"),
    [
        (
            pd.concat([FINAL, FINAL[4:5]]),
            REPEATED,
            ["duplicate", "'day'", f"rows 5 and {len(FINAL) + 1}"],
        ),
        (
            edited(FINAL, SECOND, age=99),
            REPEATED | {"baseline": ["age"]},
            ["'age'", f"row {SECOND + 1}"],
        ),
        (
            FINAL,
            REPEATED | {"modifiers": ["marker"], "treatment_starts": 0},
            ["'marker' is in `modifiers`, but varies"],
        ),
        (edited(FINAL, 7, stop=-2), TIMED, ["'stop' is negative in row 8"]),
        (
            FINAL,
            TIMED | {"event": {"status": "status", "value": "dead", "time": "stop"}},
            ["'dead' never occurs in 'status'", "'died'"],
        ),
        (
            FINAL,
            TIMED | {"event": {"status": "status", "value": "died", "competing": ["died"]}},
            ["twice"],
        ),
        (
            FINAL,
            TIMED | {"event": {"status": "marker", "value": 1}, "covariates": []},
            ["no status"],
        ),
        (edited(FINAL, 2, day=np.nan), REPEATED, ["'day' is missing in row 3"]),
        (FINAL.assign(day=FINAL.day // 30), TIMED, ["on the scale of 'stop'"]),
        (FINAL.assign(day=FINAL.day + 30), TIMED, ["have a visit after their 'stop'"]),
        (
            FINAL.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(FINAL.day, "D")),
            REPEATED,
            ["holds dates"],
        ),
        (
            FINAL.assign(score=FINAL.groupby("patient").score.transform("last")),
            REPEATED,
            ["same at every visit"],
        ),
        (FINAL.assign(arm=FINAL.arm.where(FINAL.day == 60)), REPEATED, ["'arm' is blank"]),
        (FINAL, REPEATED | {"subject": None}, ["needs a `subject`"]),
        (FINAL, REPEATED | {"visit": None}, ["share their 'patient'", "as `visit`"]),
        (FINAL, REPEATED | {"where": "time < 60"}, ["without `lag` or `time`"]),
        (FINAL, REPEATED | {"where": "age > 200"}, ["a fit needs 20"]),
        (FINAL, REPEATED | {"visits": [30, 0]}, ["rising order"]),
        (
            FINAL,
            REPEATED | {"visits": list(range(201))},
            ["the limit is 200", "COHORTSMITH_MAX_VISITS"],
        ),
        (FINAL, REPEATED | {"outcomes": []}, ["or an `event`"]),
        (FINAL, REPEATED | {"early_treatments": ["marker"]}, ["add it to `treatments`"]),
    ],
)
def test_a_faulty_study_is_refused_with_its_column_and_rows(api, rows, study, words):
    order = {"dataset": api.upload(rows)["id"], "model": "refused", "study": study}
    detail = problem(api.post("/v1/fits", json=order), 422)["detail"]
    assert all(word in detail for word in words), detail


def brief_fit(api, rows, study):
    ref = api.fit(rows, "layouts", study, training=studies.BRIEF)
    version = body(api.get(f"/v1/models/{ref}"))
    return ref, version["study"], {warning["code"] for warning in version["warnings"]}


@pytest.mark.slow
def test_unsorted_and_irregular_visits_get_a_schedule(api):
    random = np.random.default_rng(0)
    rows = REGULAR.assign(
        day=REGULAR.day + random.integers(-8, 9, len(REGULAR)) * (REGULAR.day > 0)
    )
    ref, study, codes = brief_fit(api, rows.sample(frac=1, random_state=0), REPEATED)
    assert study["visits"] == pytest.approx(courses.DAYS, abs=6)
    assert (study["baseline"], "schedule_chosen" in codes) == (["age"], True)
    made = api.rows(ref, n=2000)
    assert (made.groupby("patient").day.diff().dropna() > 0).all()
    assert len(made) / 2000 == pytest.approx(len(rows) / 120, abs=0.15)


@pytest.mark.slow
def test_labelled_visits_and_outcomes_that_only_some_record(api):
    rows = REGULAR.assign(
        change=REGULAR.score - REGULAR.groupby("patient").score.transform("first"),
        final=REGULAR.score.where(REGULAR.day == 90),
        day="Day " + (REGULAR.day * 2).astype(str),
    )
    ref, _, _ = brief_fit(api, rows, REPEATED | {"outcomes": ["change", "final"]})
    effects = api.effects(ref)
    assert [(e["outcome"], e["time"]) for e in effects] == [
        *(("change", f"Day {day}") for day in (0, 60, 120, 180)),
        ("final", "Day 180"),
    ]
    assert effects[0]["estimate"] == 0
    made = api.rows(ref, censoring=False)
    assert (made.change[made.day == "Day 0"] == 0).all()
    assert (made.final.notna() == (made.day == "Day 180")).all()
    assert api.margins(ref, times=["Day 60"])[0]["time"] == "Day 60"


@pytest.mark.slow
def test_a_time_repeated_on_every_row_with_visits_after_the_event(api):
    died = FINAL.query("status == 'died' and stop < 90").groupby("patient").tail(1)[:5]
    ref, _, codes = brief_fit(api, pd.concat([FINAL, died.assign(day=90)]), TIMED)
    made = api.rows(ref, n=2000)
    assert "rows_after_event" in codes
    assert (made.groupby("patient")[["stop", "status"]].nunique() == 1).all(axis=None)
    assert (made.day < made.stop).all()


def test_an_indicator_that_stays_on_and_a_period_without_events(api):
    grid = pd.MultiIndex.from_product([range(150), range(1, 5)], names=["id", "week"]).to_frame(
        index=False
    )
    random = np.random.default_rng(0)
    first = random.choice([1, 3, 4, 9], 150)[grid.id]
    rows = grid.assign(x=random.integers(0, 2, len(grid)), state=np.where(grid.week >= first, 2, 1))
    study = {
        "subject": "id",
        "visit": "week",
        "treatments": ["x"],
        "event": {"status": "state", "value": 2},
    }
    ref, _, codes = brief_fit(api, rows, study)
    made = api.rows(ref, n=20_000)
    shares = made.query("state == 2").week.value_counts().sort_index() / 20_000
    assert "rows_after_event" in codes
    assert shares.to_dict() == pytest.approx(
        {week: (first == week).mean() for week in (1, 3, 4)}, abs=0.03
    )


def test_thirty_subjects_with_no_censoring_and_a_time_of_zero(api):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"x": [0, 1] * 15, "t": [0, *random.exponential(2, 29).round(1)], "dead": True}
    )
    ref, _, _ = brief_fit(
        api, rows, {"treatments": ["x"], "event": {"status": "dead", "value": True, "time": "t"}}
    )
    made = api.rows(ref, n=5000)
    assert (made.t > 0).all()
    assert made.dead.mean() > 0.9
    assert made.t.median() == pytest.approx(rows.t.median(), abs=0.5)
    answer = body(api.get(f"/v1/models/{ref}/effects?measure=hazard_ratio"))
    low, high = answer["effects"][0]["interval"]
    assert high / low > 2.5
    assert "few_at_risk" in str(answer["warnings"])


@pytest.mark.slow
def test_a_covariate_measured_once_after_treatment_is_no_baseline(api):
    rows = REGULAR.assign(marker=REGULAR.marker.where(REGULAR.day == 30))
    ref, study, _ = brief_fit(api, rows, REPEATED)
    assert study["baseline"] == ["age"]
    assert set(api.rows(ref).dropna(subset="marker").day) == {30}


def indicator_rows():
    random = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(600), range(10)], names=["id", "week"]).to_frame(
        index=False
    )
    first = random.geometric(0.1, 600) - 1
    treated = (random.random(len(rows)) < 0.5) & (rows.week > 0)
    rows = rows.assign(x=treated * 1, flag=np.where(rows.week == first[rows.id], "Y", None))
    return rows[rows.week <= first[rows.id]], first


def test_a_flag_with_blanks_on_a_short_and_coarse_schedule_with_a_late_start(api):
    rows, first = indicator_rows()
    study = {"subject": "id", "visit": "week", "treatments": ["x"], "visits": [0, 3, 6]}
    ref, _, codes = brief_fit(api, rows, study | {"event": {"status": "flag", "value": "Y"}})
    assert {"blank_status", "rows_after_schedule"} <= codes
    risks = [margin["mean"] for margin in api.margins(ref, do={})]
    assert risks == pytest.approx([(first <= week).mean() for week in (0, 3, 6)], abs=0.03)
    assert [api.margins(ref, do={"x": x})[0]["extrapolated"] for x in (1, [0, 1, 1])] == [
        True,
        False,
    ]
    made = api.rows(
        derive(api, ref, assignment={"randomize": {"0": 0.8, "1": 0.2}}), extras=["propensity"]
    )
    assert list(made.groupby("week").propensity.mean()) == pytest.approx([0, 0.2, 0.2])
    assert set(made.flag.dropna()) == {"Y"}
    assert made.flag.isna().mean() > 0.5


@pytest.mark.slow
def test_actg_175(api):
    real = pd.read_csv(files("lifelines") / "datasets" / "ACTG175.csv")
    covariates = (
        "age wtkg hemo homo drugs karnof oprior z30 preanti race gender str2 strat symptom cd40 "
        "cd80"
    )
    event = {"status": "cens", "value": 1, "time": "days"}
    study = {"treatments": ["arms"], "covariates": covariates.split(), "event": event}
    assert_curves_within_bands(real, api.rows(api.fit(real, "actg", study), n=40_000), study)
