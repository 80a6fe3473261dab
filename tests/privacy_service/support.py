"""A small trial and its public domain."""

import secrets

import numpy as np

from tests.support import studies
from tests.support.server import body

DELTA = 1e-6
DOMAIN = {"z": {"min": -4, "max": 4}, "x": {"levels": [0, 1]}, "y": {"min": -6, "max": 7}}


def fresh_rows(n=60):
    """People whom no other test has, and so a ledger of their own."""
    rows, random = studies.tiny(n), np.random.default_rng()
    moved = {name: rows[name] + random.normal(0, 0.01, n) for name in "zy"}
    return rows.assign(**moved, unused=secrets.token_hex(8))


def privacy(epsilon=1, **rest):
    return {"epsilon": epsilon, "delta": DELTA, "generator": "star", "domain": DOMAIN} | rest


def ask_fit(api, dataset, epsilon=1, *, model="asked", key=None, **rest):
    order = {"dataset": dataset["id"], "model": model, "study": studies.TINY}
    headers = {"Idempotency-Key": key} if key else {}
    return api.post("/v1/fits", json=order | {"privacy": privacy(epsilon, **rest)}, headers=headers)


def budget(api, dataset):
    return body(api.get(f"/v1/datasets/{dataset['id']}/budget"))


def set_budget(api, dataset, epsilon, delta=DELTA):
    limit = {"epsilon": epsilon, "delta": delta}
    return body(api.put(f"/v1/datasets/{dataset['id']}/budget", json=limit))
