"""Derivations and scenarios, as tests ask for them."""

import io

import pandas as pd

from tests.support.server import body


def derive(api, ref, model="derived", **changes):
    order = {"model": model} | changes
    return api.finish(body(api.post(f"/v1/models/{ref}/derive", json=order), 202))


def scenario_rows(api, name, query="", **fields):
    response = api.post(
        f"/v1/benchmarks/{name}/samples?{query}",
        json={"n": 100_000, "seed": 0, "format": "parquet"} | fields,
    )
    return pd.read_parquet(io.BytesIO(response.raise_for_status().content))


def fit_scenario(api, name, n, query="", **rest):
    study = body(api.get(f"/v1/benchmarks/{name}?{query}"))["study"]
    return api.fit(scenario_rows(api, name, query, n=n), f"own-{name}", study, **rest)
