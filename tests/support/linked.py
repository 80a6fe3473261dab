"""The simulated trial of several tables, as files and as uploads."""

import io
import zipfile

import pandas as pd

from tests.support.server import body

ROUTE = "/v1/benchmarks/linked-trial"


def unzipped(response):
    """Each file's bytes, by its name."""
    assert response.status_code == 200, response.text
    with zipfile.ZipFile(io.BytesIO(response.content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def trial_files(api, n=200, format="parquet", source=ROUTE, **fields):
    asked = {"n": n, "seed": 0, "table": "*", "format": format} | fields
    return unzipped(api.post(f"{source}/samples", json=asked))


def trial_tables(api, n=200, source=ROUTE, **fields):
    return {
        name.removesuffix(".parquet"): pd.read_parquet(io.BytesIO(data))
        for name, data in trial_files(api, n, "parquet", source, **fields).items()
    }


def uploaded_trial(api, n=200):
    """The subject table's dataset, and the benchmark's study with the others' ids filled in."""
    datasets = {
        name.removesuffix(".parquet"): api.upload(data, name=name)
        for name, data in trial_files(api, n).items()
    }
    study = body(api.get(ROUTE))["study"]
    for name, table in study["tables"].items():
        table["dataset"] = datasets[name]["id"]
    return datasets[study["table"]], study
