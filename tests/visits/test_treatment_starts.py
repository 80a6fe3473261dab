"""What a study says, or leaves to be assumed, about when treatment starts."""

import numpy as np
import polars as pl
import pytest

from bench import local
from cohortsmith.errors import InvalidError
from cohortsmith.model.private.declaration import declare_study
from cohortsmith.settings import Settings
from cohortsmith.spec.privacy import PrivacyRequest
from cohortsmith.spec.study import Study, Training
from tests.support.server import body, cohortsmith, problem
from tests.visits.baselines import STUDY, columns_of, prepare, trial

ROWS, WEEK = trial(120, 0), pl.col("week")
SCREENED = trial(120, 0, weeks=(-2, 0, 4, 8))
ASSUMED, UNCLEAR = "treatment_start_assumed", "treatment_start_unclear"
ENDED = {"event": {"status": "died", "value": 1, "time": "weeks"}}


def labelled(rows, *labels):
    return rows.with_columns(WEEK.replace_strict(sorted(set(rows["week"])), labels))


def with_event(rows):
    return rows.with_columns(died=pl.col("id") % 3 == 0, weeks=9 + pl.col("id") % 7)


@pytest.mark.parametrize(
    ("rows", "fields", "starts", "warning"),
    [
        (ROWS, {}, 4, ASSUMED),
        (SCREENED, {}, 4, ASSUMED),
        (labelled(SCREENED, "Screening", "Baseline", "Week 4", "Week 12"), {}, "Week 4", ASSUMED),
        (labelled(SCREENED, "Day -7", "Day 0", "Day 7", "Day 10"), {}, "Day 7", ASSUMED),
        (
            labelled(trial(120, 0, (0, 8)), "baseline", "post-baseline"),
            {},
            "post-baseline",
            ASSUMED,
        ),
        (ROWS.with_columns(arm=pl.when(WEEK > 0).then("arm")), {}, 4, ASSUMED),
        (ROWS.with_columns(WEEK + 1), {}, None, None),
        (ROWS.with_columns(arm=(pl.col("id") + WEEK // 4) % 2), {}, None, None),
        (trial(120, 0, at_baseline=5), {}, None, UNCLEAR),
        (trial(120, 0, at_baseline=5), {"treatment_starts": 4}, 4, None),
        (ROWS, {"treatment_starts": 0}, 0, None),
        (ROWS, {"treatment_starts": "5"}, 8, None),
        (ROWS, {"modifiers": ["score", "marker"]}, 4, ASSUMED),
    ],
)
def test_the_resolved_study_shows_the_start_and_can_be_sent_again(rows, fields, starts, warning):
    prepared = prepare(rows, **fields)
    assert prepared.study.treatment_starts == starts
    assert {w.code for w in prepared.warnings} & {ASSUMED, UNCLEAR} == {warning} - {None}
    again = prepare(rows, **prepared.study.model_dump(mode="json"))
    assert again.layout.model_dump() == prepared.layout.model_dump()


def test_a_difference_that_a_covariate_hides_is_found():
    rows = ROWS.with_columns(score=pl.col("marker") + 3 * pl.col("age") + 3 * pl.col("arm"))
    assert UNCLEAR in {warning.code for warning in prepare(rows).warnings}


def test_chance_imbalance_is_adjusted_for():
    assert all(prepare(trial(40, seed)).study.treatment_starts == 4 for seed in range(40))


def test_a_scenario_s_own_study_keeps_its_meaning():
    scenario = local.scenario("cardio-trial")
    rows = local.sample(scenario, 0, n=200)
    assert prepare(rows, **scenario.study().model_dump()).layout.pre_treatment.visits == 0


def test_a_stored_version_s_rows_are_read_as_they_were():
    rows = SCREENED.with_columns(arm=pl.when(WEEK > -2).then((pl.col("id") + WEEK // 4) % 2))
    without = prepare(rows.drop_nulls("arm"))
    assert prepare(rows).layout.schedule == [-2, 0, 4, 8]
    assert prepare(rows, without.layout).panel.frame.equals(without.panel.frame)
    opted_out = prepare(ROWS, treatment_starts=0).layout
    assert prepare(ROWS, opted_out).layout.pre_treatment.visits == 0


@pytest.mark.parametrize(
    ("rows", "fields", "words"),
    [
        (ROWS.with_columns(arm=pl.when(WEEK > 4).then("arm")), {}, "`treatment_starts` to 8"),
        (ROWS, {"treatment_starts": 9}, "after the last visit"),
        (ROWS, {"treatment_starts": "soon"}, "must be a number"),
        (ROWS, {"treatment_starts": "nan"}, "must be a number"),
        (ROWS, {"treatment_starts": True}, "must be a number"),
        (labelled(ROWS, "V1", "V2", "V3"), {"treatment_starts": "V9"}, "one of the labels"),
        (ROWS.filter(WEEK == 8), {"visit": None, "treatment_starts": 8}, "Name a `visit`"),
        (ROWS, {"treatment_starts": 0, "modifiers": ["score"]}, "set `treatment_starts`"),
        (
            ROWS.with_columns(score=pl.col("score") * WEEK),
            {"modifiers": ["score"]},
            "no values that differ",
        ),
        (
            ROWS.with_columns(score=pl.when(WEEK < 8).then("score")),
            {"treatment_starts": 8},
            "not measured from 8 on",
        ),
        (
            ROWS.with_columns(arm=pl.when(WEEK > 0).then("arm")),
            {"treatment_starts": 0},
            "'arm' is blank",
        ),
        (with_event(ROWS), ENDED | {"treatment_starts": 8}, "cause earlier events"),
        (with_event(SCREENED), ENDED | {"treatment_starts": -2}, "Two visits come before"),
    ],
)
def test_a_bad_start_is_refused_with_its_cause(rows, fields, words):
    with pytest.raises(InvalidError, match=words):
        prepare(rows, **fields)


def test_a_private_fit_assumes_nothing_and_refuses_a_later_start():
    domain = {
        "arm": {"levels": [0, 1], "varies": False},
        "age": {"min": 20, "max": 99, "varies": False},
        "score": {"min": 0, "max": 40},
    }
    privacy = PrivacyRequest(epsilon=1, delta=1e-6, domain=domain)

    def declare(**fields):
        study = Study(**STUDY, visits=[0, 4, 8], **fields)
        return declare_study(study, Training(), privacy, columns_of(ROWS), Settings())

    assert declare().study.treatment_starts is None
    assert declare(treatment_starts=0).layout.pre_treatment.visits == 0
    for fields in ({"treatment_starts": 4}, {"modifiers": ["score"]}):
        with pytest.raises(InvalidError, match="a column of its own"):
            declare(**fields)


@pytest.mark.slow
def test_from_the_command_to_a_report(embedded):
    api, dataset = embedded.api, embedded.api.upload(ROWS.with_columns(WEEK + 1).to_pandas())
    order = {"dataset": dataset["id"], "model": "x", "study": STUDY | {"treatment_starts": 99}}
    (fault,) = problem(api.post("/v1/fits", json=order), 422)["errors"]
    assert fault["loc"] == ["body", "study", "treatment_starts"]

    options = "--model started --subject id --visit week --treatments arm --outcomes score"
    options += f" --covariates age,marker --treatment-starts 5 --url {embedded.url}"
    ref = cohortsmith("fit", dataset["id"], *options.split()).stdout.strip()
    assert body(api.get(f"/v1/models/{ref}"))["study"]["treatment_starts"] == 5
    first, _, last = api.effects(ref)
    assert (first["time"], first["estimate"], first["interval"]) == (1, 0, [0, 0])
    assert last["interval"][0] < -2 < last["interval"][1]
    made = api.rows(ref, n=500, given="score > 24")
    assert np.min(made.score[made.week == 1]) > 24

    report = body(api.get(f"/v1/models/{ref}/report?wait=120"))
    verdicts = {score["name"]: score["verdict"] for score in report["scores"]}
    assert verdicts["calibration"] == verdicts["detection_logistic"] == "good"
    assert report["subjects"]["real"] == 120
