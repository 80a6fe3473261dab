import io
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pandas as pd
import pytest

from tests.client.support import ARM, DRUG, STUDY, awkward_trial
from tests.support.server import COMMAND, environment

ESCAPED = DRUG.replace("\x1b", "\\x1b")


def test_help_and_commands_start_without_torch(embedded, version):
    for arguments in (["--help"], ["sample", version.ref, "--url", embedded.url]):
        command = [sys.executable, "-X", "importtime", "-m", "cohortsmith", *arguments]
        result = subprocess.run(command, capture_output=True, text=True, check=True)
        modules = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
        assert "typer" in modules
        assert not {"torch", "sqlalchemy", "polars"} & modules


@pytest.mark.slow
def test_from_a_pipe_to_a_fit_with_visits_and_an_event(run):
    rows = run("sample", "benchmarks/survival-1", "-n", 300, "--parameters", "visits=2").stdout
    uploaded = run("upload", "-", "--name", "piped", input=rows)
    (dataset,) = uploaded.stdout.split()
    assert "piped" in uploaded.stderr
    assert "continuous" in run("datasets", dataset).stdout
    roles = "--subject id --visit visit --event-status y --event-value 1 --covariates c,z"
    brief = ["--study", '{"treatments": ["x"]}', "--training", '{"max_steps": 20}']
    assert run("fit", dataset, "--model", "piped", *roles.split(), *brief).stdout == "piped@1\n"
    study = json.loads(run("models", "piped", "--json").stdout)["study"]
    assert (study["visit"], study["event"]["status"]) == ("visit", "y")
    risks = json.loads(
        run("margins", "piped", "--do", "x=[1,0]", "--times", "0,1", "--json").stdout
    )
    assert [(m["do"], m["time"]) for m in risks["margins"]] == [({"x": [1, 0]}, t) for t in (0, 1)]
    run("datasets", dataset, "--delete")
    assert dataset not in run("datasets").stdout


@pytest.mark.slow
def test_derive_then_follow_alias_and_delete(run, version):
    arms = ["--randomize", f"{DRUG}=0.75", "--randomize", "placebo=0.25"]
    job = run("derive", version.ref, "--model", "set", "--effect", "y=-1", *arms, "--no-wait")
    assert "set@1" in run("jobs", job.stdout.strip(), "--wait").stdout
    assert job.stdout.strip() in run("jobs", "--state", "succeeded").stdout
    (effect,) = json.loads(run("effects", "set", "--json").stdout)["effects"]
    assert effect["estimate"] == pytest.approx(-1, abs=0.01)
    rows = pd.read_csv(io.StringIO(run("sample", "set", "-n", 4000, "--seed", 0).stdout))
    assert (rows[ARM] == DRUG).mean() == pytest.approx(0.75, abs=0.03)
    run("models", "set@1", "--alias", "chosen")
    assert "chosen" in run("models", "set", "--versions").stdout
    run("models", "set@1", "--delete", code=2)
    run("models", "set@chosen", "--delete")
    run("models", "set@1", "--delete")
    run("models", "set", code=4)


def test_an_export_gives_the_same_rows_on_another_server(run, version, keyed):
    archive = run("export", version.name).stdout.strip()
    there = ["--url", keyed.url, "--key", keyed.keys["curator"]]
    assert run("import", archive, "--model", "moved", *there).stdout == "moved@1\n"
    order = ["--seed", 1, "--do", json.dumps({f"{ARM}.rule": "`age, years` > 60"}), "--json"]
    moved = run("sample", "moved", *order, *there).stdout
    assert moved == run("sample", version.ref, *order).stdout
    rows = pd.read_json(io.StringIO(moved), lines=True)
    assert ((rows[ARM] == DRUG) == (rows["age, years"] > 60)).all()


def test_names_and_levels_stay_text(run, version):
    assert f"{ARM}={ESCAPED}" in run("effects", version.ref).stdout
    assert "[red]mine\\x1b[2J" in run("models", version.ref).stdout
    assert ESCAPED in run("datasets", version.lineage["dataset"]).stdout
    chosen = run("sample", version.ref, "--columns", 'y,"age, years"').stdout
    assert chosen.startswith('y,"age, years"\n')


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["upload", "absent.csv"], 1, "absent.csv"),
        (["sample", "awkward", "-o", "absent/rows.csv"], 1, "absent/rows.csv"),
        (["upload", "-"], 2, "empty"),
        (["sample", "awkward", "--given", "agee > 1"], 2, "agee"),
        (["sample", "awkward", "--format", "xml"], 2, "parquet"),
        (["sample", "awkward", "--do", "x"], 2, "NAME=VALUE"),
        (["derive", "awkward", "--effect", "y=big"], 2, "needs a number"),
        (["derive", "awkward", "--effect", "y=nan"], 2, "finite"),
        (["derive", "awkward", "--margin", "{oops"], 2, "not valid JSON"),
        (["models", "--url", "localhost:8000"], 2, "http://HOST:PORT"),
        (["models", "--delete"], 2, "Name a model"),
        (["effects", "absent?x#y"], 4, "absent?x#y"),
        (["jobs", "job_0"], 4, "no job"),
    ],
)
def test_a_mistake_gets_a_sentence_and_its_exit_code(run, version, arguments, code, words):
    result = run(*arguments, code=code)
    assert (result.stdout, words in result.stderr) == ("", True), result.stderr


def test_exit_codes_of_keys_and_jobs(run, keyed):
    assert "COHORTSMITH_KEY" in run("models", url=keyed.url, code=3).stderr
    assert "reader" in run("jobs", url=keyed.url, key=keyed.keys["reader"], code=3).stderr
    there = {"url": keyed.url, "key": keyed.keys["curator"]}
    order = ["fit", "-", "--model", "idle", "--treatments", ARM, "--outcomes", "y", "--timeout", 0]
    waited = run(*order, input=awkward_trial().to_csv(index=False), code=7, **there)
    (job,) = json.loads(run("jobs", "--limit", 1, "--json", **there).stdout)
    assert job["id"] in waited.stderr
    run("jobs", job["id"], "--cancel", **there)
    assert "cancelled" in run("jobs", job["id"], "--wait", code=5, **there).stderr


def test_a_cut_stream_fails_the_pipe_and_is_not_repeated_into_it(run, proxy, version):
    proxy.plan("/samples", "cut")
    assert "cut off" in run("sample", version.ref, url=proxy.url, code=6).stderr
    assert proxy.seen == 1


def test_a_closed_pipe_ends_it_quietly(embedded, version):
    line = f"'{COMMAND}' sample {version.ref} -n 100000000 | head -n 2; echo ${{PIPESTATUS[0]}}"
    result = subprocess.run(
        ["bash", "-c", line], env=environment(url=embedded.url), capture_output=True, text=True
    )
    assert (result.stdout.splitlines()[2:], result.stderr) == (["141"], "")


def test_rows_on_a_terminal_cannot_drive_it(embedded, version):
    ours, theirs = pty.openpty()
    command = [COMMAND, "sample", version.ref, "-n", "2", "--do", json.dumps({ARM: DRUG})]
    subprocess.run(command, env=environment(url=embedded.url), stdout=theirs, check=True)
    os.close(theirs)
    shown = b""
    with suppress(OSError):  # how a terminal says that it has ended
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert (shown.decode().count(ESCAPED), b"\x1b" in shown) == (2, False)


def test_the_report_as_a_table_and_as_a_check(run, version):
    scores = json.loads(run("report", version.ref, "--json").stdout)["scores"]
    lines = run("report", version.ref).stdout.splitlines()[1:]
    assert len(lines) == len(scores) > 3
    assert all(
        s["title"] in line and s["verdict"] in line for s, line in zip(scores, lines, strict=True)
    )


@pytest.mark.slow
def test_a_report_without_real_rows_fails_the_check(run, client):
    dataset = client.upload(awkward_trial(61))
    made = client.fit(dataset, "unchecked", training={"max_steps": 20}, **STUDY)
    client.delete_dataset(dataset)
    run("export", made.ref, "-o", "unchecked.zip")
    imported = run("import", "unchecked.zip", "--model", "unchecked").stdout.strip()
    run("report", imported)
    assert "warning" in run("report", imported, "--check", code=8).stderr
