"""Several tables, through the client and the commands."""

import io
import json
import zipfile

import pytest

from cohortsmith.client import ClientError
from cohortsmith.client.files import unpack
from tests.support import studies

TRIAL = "benchmarks/linked-trial"
NAMES = ["subjects", "assessments", "rescue", "adverse_events"]


def test_one_table_a_zip_and_a_folder_hold_the_same_rows(run, client, tmp_path):
    asked = ["sample", TRIAL, "-n", 30, "--seed", 4]
    events = run(*asked, "--table", "adverse_events").stdout
    run(*asked, "-o", "all.zip")
    run(*asked, "--table", "*", "-o", "all")
    assert zipfile.Path(tmp_path / "all.zip", "adverse_events.csv").read_text() == events
    assert (tmp_path / "all" / "adverse_events.csv").read_text() == events
    tables = client.sample_tables(TRIAL, n=30, seed=4)
    assert list(tables) == NAMES
    assert tables["rescue"].equals(client.sample(TRIAL, n=30, seed=4, table="rescue"))
    with pytest.raises(ClientError, match="sample_tables"):
        client.sample(TRIAL, table="*")
    assert "Did you mean 'rescue'" in run(*asked, "--table", "rescu", code=2).stderr


def test_a_cut_zip_is_asked_for_again(run, proxy, tmp_path):
    proxy.plan("samples", "trimmed")
    run("sample", TRIAL, "-n", 30, "-o", "all/", url=proxy.url)
    assert proxy.seen == 2
    assert {file.stem for file in (tmp_path / "all").iterdir()} == set(NAMES)


def test_a_zip_is_unpacked_only_into_its_folder(tmp_path):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as written:
        written.writestr("../outside.csv", "x\n")
    (folder := tmp_path / "in").mkdir()
    assert unpack(archive, folder) == list(tmp_path.rglob("*.csv")) == [folder / "outside.csv"]


@pytest.mark.slow
def test_the_client_fits_tables_by_name(client):
    real = client.sample_tables(TRIAL, n=100, seed=0)
    version = client.fit(real, "by-name", outcomes=["PAIN"], training=studies.BRIEF)
    assert (version.study["table"], version.study["outcomes"]) == ("subjects", ["PAIN"])
    made = client.sample_tables(version, n=50)
    assert {name: made[name].columns for name in made} == {n: real[n].columns for n in real}
    with pytest.raises(ClientError, match="one table"):
        client.fit(real, "private", privacy={"epsilon": 1, "delta": 1e-6, "domain": {}})


@pytest.mark.slow
def test_the_commands_take_several_files(run, client, tmp_path):
    files = client.download_tables(TRIAL, tmp_path, n=100, seed=0).files
    printed = run("suggest", *files)
    assert "adverse_events: Subjects have any number of rows" in printed.stderr
    assert set(json.loads(printed.stdout)["tables"]) == set(NAMES[1:])
    study = client.benchmark("linked-trial").study
    options = ["--study", json.dumps(study), "--training", json.dumps(studies.BRIEF)]
    ref = run("fit", *files[::-1], "--model", "several", *options).stdout.strip()
    assert client.version(ref).study["covariates"] == study["covariates"]
