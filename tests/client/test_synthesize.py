"""From a trial's files to synthetic ones, in one command."""

import json
import os
import signal
import subprocess

import pandas as pd
import psutil
import pytest

from tests.client.support import awkward_trial
from tests.support import studies
from tests.support.linked import trial_files
from tests.support.reading import read
from tests.support.server import COMMAND, environment, free_port, is_gone, wait_until

BRIEF = ["--training", json.dumps(studies.BRIEF)]
FORMATS = {"subjects": "dta", "assessments": "parquet", "rescue": "xlsx", "adverse_events": "csv"}


@pytest.fixture
def files(api, tmp_path):
    (tmp_path / "real").mkdir()
    for table, format in FORMATS.items():
        name = f"{table}.{format}"
        (tmp_path / "real" / name).write_bytes(trial_files(api, 120, format)[name])
    return sorted((tmp_path / "real").iterdir())


@pytest.fixture
def alone(tmp_path):
    """Starts the command with no server to find, and with a temporary folder of its own."""
    (scratch := tmp_path / "scratch").mkdir()
    started = []

    def start(*arguments):
        elsewhere = {"database_url": f"sqlite:///{tmp_path}/installed.db"}
        process = subprocess.Popen(
            [COMMAND, "synthesize", *map(str, arguments), "--out", "out"],
            cwd=tmp_path,
            env=environment(url=f"http://127.0.0.1:{free_port()}", **elsewhere)
            | {"TMPDIR": str(scratch)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        return process

    yield start
    for process in started:
        with process:
            process.kill()


def left_behind(folder):
    kept = [*folder.glob("scratch/cohortsmith*"), *folder.glob("installed.db")]
    return [*kept, *folder.glob("cohortsmith-data")]


@pytest.mark.slow
def test_with_no_server_each_table_comes_back_in_its_own_format(alone, files, tmp_path):
    process = alone(*files, "--effect", "SYMPTOMS=-5", "-n", 3000, "--seed", 1)
    printed, said = process.communicate(timeout=600)
    assert process.returncode == 0, said
    assert "endpoint: SYMPTOMS" in said
    beside = {"study.json", "report.html", "report.json"}
    assert set(printed.split()) == {f"out/{name}" for name in beside | {f.name for f in files}}
    made = {file.stem: read((tmp_path / "out" / file.name).read_bytes()) for file in files}
    for file in files:
        real = read(file.read_bytes())
        assert made[file.stem].source.format == real.source.format
        assert made[file.stem].frame.columns == real.frame.columns
    subjects, visits, events = (
        made[name].frame.to_pandas() for name in ("subjects", "assessments", "adverse_events")
    )
    assert len(subjects) == 3000
    assert events.merge(subjects, on="patient_id").eval("arm_x == arm_y").sum() == len(events)
    first = visits.query("measure == 'SYMPTOMS' and week == 4").groupby("arm").result
    error = (first.sem() ** 2).sum() ** 0.5
    assert first.mean()["Drug"] - first.mean()["Placebo"] == pytest.approx(-5, abs=4 * error)
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert {table["name"] for table in report["tables"]} == set(FORMATS)
    assert not left_behind(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interruption_leaves_no_server_and_no_real_data(alone, files, tmp_path, how):
    process = alone(*files)
    wait_until(lambda: list(tmp_path.glob("scratch/*/blobs/*/datasets/*")), "an upload")
    family = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, how)
    assert process.wait(60) == (130 if how == signal.SIGINT else -how)
    wait_until(lambda: all(map(is_gone, family)), "the server to stop", 60)
    assert not left_behind(tmp_path)


@pytest.mark.slow
def test_on_a_running_server_its_own_study_gives_the_same_files(run, client, files, tmp_path):
    first = json.loads(run("synthesize", *files, "-o", "a", "--seed", 2, *BRIEF, "--json").stdout)
    assert first["n"] == client.version(first["model"]).lineage["subjects_used"] == 120
    again = [*files[::-1], "-o", "b", "--seed", 2, "--study", "a/study.json", *BRIEF, "--json"]
    assert json.loads(run("synthesize", *again).stdout)["model"].split("@")[1] == "1"
    for name in ("adverse_events.csv", "assessments.parquet"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


@pytest.mark.slow
def test_one_file_in_a_format_that_cannot_be_written(run, tmp_path):
    awkward_trial().to_json(tmp_path / "study.json", orient="records")
    said = run("synthesize", "study.json", "--out", "out", *BRIEF).stderr
    assert "it is ndjson, since json cannot be written" in said
    made = pd.read_json(tmp_path / "out" / "study.ndjson", lines=True)
    assert (list(made), len(made)) == (list(awkward_trial()), 200)


def test_inputs_are_never_overwritten(run, tmp_path):
    (real := tmp_path / "trial.csv").write_text("x,y\n")
    (tmp_path / "links").mkdir()
    (tmp_path / "links" / "report.html").symlink_to(real)
    for out in (".", "links"):
        assert "holds the input" in run("synthesize", real, "--out", out, code=2).stderr
    assert "is a file" in run("synthesize", real, "--out", real, code=2).stderr
    assert "given twice" in run("synthesize", real, "trial.csv", "--out", "out", code=2).stderr
    assert real.read_text() == "x,y\n"
