"""`among`, `subjects` and predictions on each kind of design, and on versions of a past release."""

import tarfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bench import local
from cohortsmith.analysis.margins import describe_margins
from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.analysis.subjects.predictions import Predictions
from cohortsmith.analysis.subjects.reading import SubjectTable
from cohortsmith.model.storage.archive import unpack
from cohortsmith.spec.queries import MarginsRequest, PredictionsRequest
from tests.subjects.support import ARMS, ask, predict
from tests.support import studies
from tests.support.linked import uploaded_trial
from tests.support.server import ROOT, problem

pytestmark = pytest.mark.slow


def test_a_stored_versions_margins_are_the_means_of_its_predictions():
    with tarfile.open(ROOT / "tests/compatibility/releases/0.1.0/catalogue/files.tar.xz") as files:
        stored = [each for each in files if each.isfile() and "/models/" in each.name]
        assert len(stored) > 10
        for each in stored:
            check_agreement(unpack(files.extractfile(each).read()))


def check_agreement(model):
    fields = model.layout.of(model.layout.treatments)
    do = {field.name: field.levels[-1] if field.levels else np.mean(field.span) for field in fields}
    rows = local.sample(model, 0, n=30).with_columns(pl.col(pl.Categorical, pl.Enum).cast(str))
    subjects = Subjects(model, SubjectTable.of(rows), None, "body")
    asked = PredictionsRequest(subjects="ds", potential_outcomes={"a": do})
    found = pa.Table.from_batches(Predictions(model, subjects, asked, "body").batches()).to_pandas()
    for margin in describe_margins(model, MarginsRequest(do=do), "body", subjects)[0]:
        own = found if margin.time is None else found[found.time == margin.time]
        means, weights = own[f"{margin.outcome}_a_mean"], own.get(f"{margin.outcome}_a_weight")
        assert margin.mean == pytest.approx(np.average(means.fillna(0), weights=weights), rel=1e-5)


def test_a_measurement_before_treatment_is_read_and_never_comes_back(api):
    random = np.random.default_rng(0)
    level, x = random.normal(50, 10, 300), random.integers(2, size=300)
    rows = pd.concat(
        pd.DataFrame({"id": range(300), "week": week, "x": x, "y": level - 4 * x * (week > 0)})
        for week in (-2, 0, 4)
    )
    rows["y"] += random.normal(size=900)
    study = {"subject": "id", "visit": "week", "treatments": ["x"], "outcomes": ["y"]}
    ref = api.fit(rows, "measured", study | {"treatment_starts": 4}, training=studies.BRIEF)
    for text in (
        "id,y\n901,40\n902,60\n",
        "id,week,y\n901,4,99\n902,0,60\n901,0,40\n902,-2,60\n901,-2,40\n",
    ):
        found = predict(api, ref, api.upload(text)["id"], potential_outcomes=ARMS)
        assert found[["row", "id", "time"]].to_numpy().tolist() == [[1, 901, 4], [2, 902, 4]]
        assert found.y_control_mean.tolist() == pytest.approx([40, 60], abs=1.5)
        assert found.y_treated_mean.tolist() == pytest.approx([36, 56], abs=1.5)
    assert "before treatment" in problem(ask(api, ref, rows, times=[0]), 422)["detail"]
    assert predict(api, ref, rows[rows.week == 0]).in_fit.tolist() == [True] * 300
    bare = api.upload("id,site\n901,a\n902,b\n")["id"]
    assert "baseline_simulated" in ask(api, ref, bare).headers["x-warnings"]
    assert predict(api, ref, bare).y_0_mean.tolist() == pytest.approx([level.mean()] * 2, abs=1.5)


def test_a_trial_of_several_tables_takes_its_table_of_subjects(api):
    dataset, study = uploaded_trial(api, 120)
    ref = api.finish(api.start_fit(dataset, "joined", study, training={"max_steps": 20}))
    found = predict(api, ref, dataset["id"], times=[12])
    assert found.in_fit.tolist() == [True] * 120
    for margin in api.margins(ref, subjects=dataset["id"], times=[12]):
        name = f"{margin['outcome']}_{margin['do']['arm']}"
        mean = np.average(found[f"{name}_mean"], weights=found.get(f"{name}_weight"))
        assert margin["mean"] == pytest.approx(mean, rel=1e-6)


def test_a_study_without_covariates_gives_everyone_its_margin(api):
    ref = api.fit(studies.tiny(), "bare", studies.TINY | {"covariates": []}, training=studies.BRIEF)
    id = api.upload("who,age\na,1\nb,2\n")["id"]
    (whole,), (own,) = api.effects(ref), api.effects(ref, subjects=id)
    assert own["estimate"] == pytest.approx(whole["estimate"], abs=0.01)
    assert own["interval"] == pytest.approx(whole["interval"], abs=0.02)
    assert len(predict(api, ref, id)) == 2
