"""Files from a real server: their rows, labels, headers and limits."""

import io
import json
import tempfile
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from typer.testing import CliRunner

from cohortsmith import Client
from cohortsmith.cli import app
from cohortsmith.client import IncompleteError
from cohortsmith.tables.writing import WRITERS
from tests.client.support import Proxy
from tests.support import files, studies
from tests.support.deriving import derive
from tests.support.in_process import InProcess
from tests.support.outputs import READERS, comparable
from tests.support.server import SHARED_DATA, body, problem

ARMS = {1: "Placebo", 4: "Drug", 9: "Never used"}
LABELS = {"id": "Subject", "enrolled": "Date of consent", "arm": "Arm", "cholesterol": "LDL"}
LABELS["site"] = "Site"
WHOLE = ["xlsx", "dta", "sav"]
PLAIN = ["id", "enrolled", "arm", "cholesterol"]


@pytest.fixture(scope="module")
def labelled(api):
    """A version of a Stata file, whose dataset is gone."""
    random = np.random.default_rng(0)
    rows = {
        "id": [f"P{k}" for k in range(60)],
        "enrolled": [date(2020, 1, 1) + timedelta(int(k)) for k in random.integers(0, 700, 60)],
        "arm": [1, 4] * 30,
        "cholesterol": random.normal(5, 1, 60),
        "site": ["Zürich", "Bern", "Bern"] * 20,
    }
    data = files.statistical(
        "dta",
        rows,
        column_labels=LABELS,
        variable_value_labels={"arm": ARMS},
        variable_format={"enrolled": "%tdDD/NN/CCYY"},
    )
    study = {"subject": "id", "treatments": ["arm"], "outcomes": ["cholesterol"]}
    study["covariates"] = ["site", "enrolled"]
    dataset = api.upload(data)
    ref = api.finish(api.start_fit(dataset, "labelled", study, training=studies.BRIEF))
    api.delete(f"/v1/datasets/{dataset['id']}").raise_for_status()
    return ref


def download(api, source, format, **fields):
    response = api.post(f"/v1/{source}/samples", json={"seed": 0, "format": format} | fields)
    assert response.status_code == 200, response.text
    return response


def assert_same_rows(api, source, format, **fields):
    found = READERS[format](download(api, source, format, **fields).content)
    assert comparable(found) == comparable(api.table(source, **fields).to_pydict())


@pytest.mark.parametrize("format", READERS)
def test_every_format_holds_the_same_rows(api, labelled, format):
    # From two blocks, with ids that grow a digit.
    assert_same_rows(api, f"models/{labelled}", format, n=12, offset=8185, columns=PLAIN)
    assert_same_rows(api, f"models/{labelled}", format, n=12, columns=PLAIN)


def test_labels_outlive_the_dataset_and_an_export(api, labelled):
    archive = api.get(f"/v1/models/{labelled}/archive").content
    body(api.post("/v1/models/relabelled/versions", content=archive), 201)
    added = {"potential_outcomes": {"drug": {"arm": "Drug"}}}
    added["extras"] = ["conditional_means", "propensity"]
    data = download(api, "models/relabelled", "sav", n=50, **added).content
    rows, facts = pyreadstat.read_sav(io.BytesIO(data))
    assert facts.column_names_to_labels == LABELS | {
        "cholesterol_drug": "Under drug: LDL",
        "cholesterol_drug_mean": "Mean under drug: LDL",
        "propensity": "Propensity for Drug: Arm",
    }
    assert (set(rows["arm"]), facts.variable_value_labels) == ({1, 4}, {"arm": ARMS})
    assert facts.original_variable_types["enrolled"] == "EDATE10"


def test_accept_chooses_a_format_and_the_file_has_a_name(api, labelled):
    path = f"/v1/models/{labelled}/samples?n=5&seed=0&columns=cholesterol"
    response = api.get(path, headers={"Accept": "application/x-sas-xport"})
    assert list(READERS["xpt"](response.content)) == ["choleste"]
    name = labelled.replace("@", "-")
    assert response.headers["content-disposition"] == f'attachment; filename="{name}.xpt"'
    assert response.headers["x-warnings"] == "renamed_columns"


def test_a_level_that_a_format_cannot_hold_is_refused_before_any_byte(api, labelled):
    refusal = problem(api.get(f"/v1/models/{labelled}/samples?n=1&format=xpt"), 422)
    assert refusal["code"] == "format_cannot_hold"
    assert refusal["errors"][0]["loc"] == ["query", "format"]
    assert "'site' has 'Zürich'" in refusal["detail"]


@pytest.mark.parametrize("format", WHOLE)
def test_too_many_rows_are_refused(api, format):
    refusal = problem(api.get(f"/v1/benchmarks/rct/samples?n=1000000000&format={format}"), 422)
    assert (refusal["code"], refusal["errors"][0]["loc"]) == (
        "too_large_for_format",
        ["query", "n"],
    )


def test_dataset_json_counts_visits(api):
    top = download(api, "benchmarks/survival-1", "dataset-json", n=7).json()
    assert top["records"] == len(top["rows"]) > 7


@pytest.mark.parametrize("format", ["dta", "sav"])
def test_a_file_is_dated_as_its_source_so_that_its_bytes_never_change(api, format):
    data = download(api, "benchmarks/rct", format, n=1).content
    facts = getattr(pyreadstat, f"read_{format}")(io.BytesIO(data))[1]
    assert facts.creation_time.isoformat() == "2000-01-01T00:00:00"


def test_the_command_saves_by_the_suffix_and_tells_what_changed(embedded, labelled, tmp_path):
    with Client(embedded.url, key="") as client:
        client.download(labelled, tmp_path / "rows.json", n=3)
    assert json.loads((tmp_path / "rows.json").read_text())["records"] == 3
    command = ["sample", labelled, "--columns", "cholesterol", "-o", str(tmp_path / "rows.xpt")]
    result = CliRunner().invoke(app, [*command, "--url", embedded.url])
    assert "renamed" in result.stderr
    assert len(pd.read_sas(tmp_path / "rows.xpt")) == 1000


@pytest.mark.slow
@pytest.mark.parametrize("format", READERS)
def test_a_cut_file_is_not_saved(embedded, labelled, tmp_path, format):
    with Proxy(embedded.url) as proxy, Client(proxy.url, key="", retries=0) as client:
        proxy.plan("/samples", "cut" if format == "sav" else "trimmed")
        with pytest.raises(IncompleteError):
            client.download(labelled, tmp_path / "rows", format=format, seed=0, columns=PLAIN)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("format", READERS)
def test_visits_and_effects_in_every_format(briefly_fitted, format):
    assert_same_rows(briefly_fitted, "models/brief-ward", format, n=300)
    path = "/v1/models/brief-ward/effects?format="
    found = READERS[format](briefly_fitted.get(path + format).content)
    expected = pl.read_parquet(briefly_fitted.get(path + "parquet").content)
    assert comparable(found) == comparable(expected.to_dict())


@pytest.mark.slow
def test_labels_survive_deriving(api, labelled):
    ref = derive(api, labelled, margin={"cholesterol": {"measure": "difference", "value": 1}})
    with pd.read_stata(
        io.BytesIO(download(api, f"models/{ref}", "dta").content), iterator=True
    ) as file:
        assert file.variable_labels() == LABELS
        assert list(file.value_labels().values()) == [ARMS]


@pytest.mark.slow
def test_the_limit_counts_cells_and_visits_and_no_file_is_left(tmp_path, monkeypatch):
    (spool := tmp_path / "spool").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(spool))
    path = "/v1/benchmarks/survival-1/samples?visits=5&columns=id"
    with InProcess(tmp_path, max_file_cells=500) as server:
        for format, writer in WRITERS.items():
            assert server.api.get(f"{path}&n=100&format={format}").status_code == 200
            over = server.api.get(f"{path}&n=101&format={format}")
            assert over.status_code == (422 if format in WHOLE else 200)
            assert writer.streams or "100 subjects" in over.json()["detail"]
    assert not list(spool.iterdir())


@pytest.mark.slow
@pytest.mark.shared_data
def test_a_public_transport_file_makes_the_round_trip(api):
    study = {"subject": "USUBJID", "treatments": ["TRT01P"], "outcomes": ["TRTDUR"]}
    study["covariates"] = ["AGE", "SEX", "TRTSDT", "RFSTDTC", "DISCONFL"]
    upload = SHARED_DATA / "cdisc_adsl.xpt"
    ref = api.fit(upload.read_bytes(), "adsl", study, training=studies.BRIEF)
    real = pyreadstat.read_xport(upload, metadataonly=True)[1]
    made = pyreadstat.read_xport(io.BytesIO(download(api, f"models/{ref}", "xpt").content))[1]
    assert made.column_names == [name for name in real.column_names if name in made.column_names]
    for facts in ("column_names_to_labels", "readstat_variable_types"):
        assert getattr(made, facts).items() <= getattr(real, facts).items()
    assert made.original_variable_types["TRTSDT"] == real.original_variable_types["TRTSDT"]
