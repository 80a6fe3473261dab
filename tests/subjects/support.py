"""Predictions, as tests ask for them."""

import io

import pandas as pd

ARMS = {"treated": {"x": 1}, "control": {"x": 0}}
CLINIC_ARMS = {"treated": {"arm": "high"}, "control": {"arm": "placebo"}}
WARD_ARMS = {"treated": {"arm": "drug"}, "control": {"arm": "control"}}


def ask(api, ref, subjects, **fields):
    id = subjects if isinstance(subjects, str) else api.upload(subjects)["id"]
    return api.post(f"/v1/models/{ref}/predictions", json={"subjects": id} | fields)


def predict(api, ref, subjects, **fields):
    response = ask(api, ref, subjects, format="parquet", **fields)
    assert response.status_code == 200, response.text
    return pd.read_parquet(io.BytesIO(response.content))


def codes(answer):
    return {warning["code"] for warning in answer["warnings"]}
