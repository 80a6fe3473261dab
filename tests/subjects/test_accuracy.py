"""Answers for other people, against a simulated truth and against a randomised comparison."""

import re
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pandas as pd
import polars as pl
import psutil
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

from bench import local
from bench.transport import people
from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.analysis.subjects.predictions import Predictions
from cohortsmith.analysis.subjects.reading import SubjectTable
from cohortsmith.frengression.outcome import fit
from cohortsmith.spec.queries import PredictionsRequest
from cohortsmith.spec.study import Study
from tests.subjects.support import ARMS, codes
from tests.support import studies
from tests.support.pages import blocks
from tests.support.server import Server, body, environment

pytestmark = pytest.mark.slow
STUDY = {
    "treatments": ["x"],
    "outcomes": ["y"],
    "covariates": ["age", "severity", "male", "marker"],
}


@pytest.fixture(scope="module")
def transported(api):
    """For eight studies: whether each interval covers, and each error. The second is `among`'s."""
    on_the_treated, covered, errors = people(200_000, 0).filter(x=1)["effect"].mean(), [], []
    for seed in range(8):
        source, target = people(4000, 2 * seed + 1), people(1000, 2 * seed + 2, shift=0.75)
        ref, id = api.fit(source.write_csv(), "source", STUDY), api.upload(target.write_csv())["id"]
        answer = body(api.post(f"/v1/models/{ref}/effects", json={"subjects": id}))
        assert "subjects_shifted" in codes(answer)
        effects = [*answer["effects"], *api.effects(ref, among={"x": 1})]
        pairs = list(zip(effects, (target["effect"].mean(), on_the_treated), strict=True))
        covered.append([e["interval"][0] < truth < e["interval"][1] for e, truth in pairs])
        errors.append([e["estimate"] - truth for e, truth in pairs])
    return np.array(covered), np.array(errors)


def test_transported_intervals_cover(transported):
    """Of eight honest 95% intervals, three miss once in 170 times."""
    assert transported[0][:, 0].sum() >= 6


def test_an_effect_is_transported_to_a_shifted_population(transported):
    covered, errors = transported
    assert covered[:, 1].sum() >= 6
    # The whole population's effect is less by 0.54 and by 0.16.
    assert (np.abs(np.mean(errors, 0)) < [0.1, 0.05]).all()


@pytest.mark.parametrize("slope", [0, 1])
def test_refitting_the_variation_brings_individual_effects_nearer_the_truth(monkeypatch, slope):
    """A curved prognosis invites variation that is not there."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(3000, 4)), columns=STUDY["covariates"])
    rows["x"] = 1 * (random.random(3000) < 1 / (1 + np.exp(-rows.severity)))
    effects, prognosis = (
        2 + slope * rows.age,
        2 * np.sin(2 * rows.severity) + rows.age * rows.marker,
    )
    rows["y"] = prognosis + rows.x * effects + random.normal(size=3000)
    frame, asked = pl.DataFrame(rows), PredictionsRequest(subjects="ds", potential_outcomes=ARMS)

    def error():
        model = local.fit(frame, Study(**STUDY), 0)
        subjects = Subjects(model, SubjectTable.of(frame), None, "body")
        batches = Predictions(model, subjects, asked, "body").batches()
        found = pa.Table.from_batches(batches).to_pandas()
        return (found.y_treated_mean - found.y_control_mean - effects).std()

    rescaled = error()
    monkeypatch.setattr(fit, "refit_variation", lambda outcome, *_: outcome)
    assert rescaled < error()


def test_the_external_control_example_finds_what_randomisation_does(embedded):
    (script,) = blocks("docs/predictions.md", "python")
    run = subprocess.run(
        [sys.executable, "-c", script],
        env=environment(url=embedded.url),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    gain, reach, naive = map(float, re.findall(r"-?\d+", run.stdout))
    # The controls who were randomised beside the single arm, and whom the example never saw.
    actg = pd.read_csv(files("lifelines") / "datasets" / "ACTG175.csv")
    beside = actg.query("pidnum % 2 == 1 and cd40 < 350 and arms <= 1")
    randomised = smf.ols("cd420 ~ arms + cd40 + cd80 + preanti", beside).fit().params["arms"]
    assert abs(gain - randomised) < reach < abs(naive - randomised)


def test_predictions_stream_in_flat_memory(tmp_path):
    with Server(tmp_path) as server:
        api, process, peaks = server.api, psutil.Process(server.process.pid), []
        ref = api.fit(people(300, 0).write_csv(), "flat", STUDY, training=studies.BRIEF)
        sizes = (50_000, 600_000)
        ids = [api.upload(people(n, 1)[STUDY["covariates"]].write_csv())["id"] for n in sizes]
        for n, id in zip(sizes, ids, strict=True):
            asked = {"subjects": id, "potential_outcomes": {"treated": {"x": 1}}}
            with api.stream("POST", f"/v1/models/{ref}/predictions", json=asked) as response:
                seen = [(c.count(b"\n"), process.memory_info().rss) for c in response.iter_bytes()]
            assert sum(lines for lines, _ in seen) == n + 1
            peaks.append(max(rss for _, rss in seen))
    assert peaks[1] < 1.1 * peaks[0]
