import io
import json
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.server import problem, wait_until

PATH = "/v1/models/brief-combination/samples"
READERS = {
    "csv": lambda data: pd.read_csv(io.BytesIO(data), float_precision="round_trip"),
    "ndjson": lambda data: pd.DataFrame(map(json.loads, data.splitlines())),
    "arrow": lambda data: pa.ipc.open_stream(data).read_pandas(),
    "parquet": lambda data: pq.read_table(io.BytesIO(data)).to_pandas(),
}


@pytest.mark.parametrize("format", READERS)
def test_every_format_holds_the_same_rows(briefly_fitted, format):
    response = briefly_fitted.get(PATH, params={"n": 20_000, "seed": 7, "format": format})
    assert READERS[format](response.content).equals(
        briefly_fitted.rows("brief-combination", n=20_000, seed=7)
    )
    accepted = briefly_fitted.get(
        PATH,
        params={"n": 20_000, "seed": 7},
        headers={"Accept": f"text/csv;q=0.1, {response.headers['content-type']}"},
    )
    assert accepted.content == response.content


@pytest.mark.parametrize(
    ("ref", "fields"),
    [
        ("brief-clinic", {}),
        ("brief-clinic", {"given": "age > 60", "at": {"sex": "F"}}),
        ("brief-curved", {"do": {"x": 1}}),
    ],
)
def test_a_smaller_request_is_a_slice_of_a_larger(briefly_fitted, ref, fields):
    whole = briefly_fitted.table(f"models/{ref}", n=18_000, **fields)
    assert whole.num_rows == 18_000
    for offset, n in [(0, 1), (8191, 2), (5000, 12_000), (17_999, 1)]:
        assert briefly_fitted.table(f"models/{ref}", n=n, offset=offset, **fields).equals(
            whole.slice(offset, n)
        )


@pytest.mark.slow
def test_slices_agree_far_into_a_stream_where_blocks_are_larger(fitted):
    fields = {"columns": ["patient", "weight", "change"]}
    whole = fitted.table("models/clinic", n=210_000, **fields)
    assert whole["patient"].to_pylist() == [f"syn-{k}" for k in range(1, 210_001)]
    assert whole["weight"][131_072:131_172] != whole["weight"][163_840:163_940]
    for offset, n in [(131_071, 2), (140_000, 30_000), (209_999, 1)]:
        part = fitted.table("models/clinic", n=n, offset=offset, **fields)
        assert part.equals(whole.slice(offset, n))


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_small_pull_comes_in_one_piece_and_a_large_one_is_streamed(briefly_fitted, format):
    small, large = (
        briefly_fitted.get(PATH, params={"n": n, "seed": 1, "format": format}) for n in (1000, 3000)
    )
    assert int(small.headers["content-length"]) == len(small.content)
    assert large.headers["transfer-encoding"] == "chunked"
    assert READERS[format](small.content).equals(READERS[format](large.content).head(1000))


def test_concurrent_requests_get_their_own_seeds_rows(briefly_fitted):
    def fetch(seed):
        return briefly_fitted.get(PATH, params={"n": 20_000, "seed": seed}).content

    alone = [fetch(seed) for seed in range(3)]
    with ThreadPoolExecutor(9) as pool:
        assert list(pool.map(fetch, [0, 1, 2] * 3)) == alone * 3
    assert len(set(alone)) == 3


def test_a_missing_seed_is_drawn_and_reported(briefly_fitted):
    first, second = briefly_fitted.post(PATH), briefly_fitted.post(PATH)
    assert len(first.text.splitlines()) == 1001
    assert first.content != second.content
    assert "etag" not in first.headers
    assert (first.headers["x-model"], first.headers["x-privacy-scope"]) == (
        "brief-combination@1",
        "none",
    )
    assert (
        briefly_fitted.get(PATH, params={"seed": first.headers["x-seed"]}).content == first.content
    )


def test_a_query_says_the_same_as_a_body(briefly_fitted):
    fields = {
        "seed": 1,
        "do": {"dose": 2, "diet": {"rule": "z1>0"}},
        "potential_outcomes": {"off": {"diet": False}},
        "columns": ["y_off", "diet", "y"],
    }
    query = "seed=1&do.dose=2&do.diet.rule=z1>0&potential_outcomes.off.diet=false"
    query += "&columns=y_off&columns=diet&columns=y"
    posted, got = briefly_fitted.post(PATH, json=fields), briefly_fitted.get(f"{PATH}?{query}")
    assert got.text.startswith("y_off,diet,y\n")
    assert (got.content, got.headers["etag"]) == (posted.content, posted.headers["etag"])
    cached = {"If-None-Match": got.headers["etag"]}
    assert briefly_fitted.get(f"{PATH}?{query}", headers=cached).status_code == 304
    assert briefly_fitted.get(f"{PATH}?{query}&n=5", headers=cached).status_code == 200


def test_the_four_ways_of_sampling_concern_the_same_subjects(briefly_fitted):
    arms = {"high": {"arm": "high"}, "control": {"arm": "placebo"}}
    joint = briefly_fitted.rows("brief-clinic", censoring=False, potential_outcomes=arms)
    assert briefly_fitted.rows("brief-clinic", columns=["age", "arm"]).equals(joint[["age", "arm"]])
    assert briefly_fitted.rows("brief-clinic", do=arms["high"], columns=["cost"]).cost.equals(
        joint.cost_high
    )
    assert briefly_fitted.rows("brief-clinic", do=arms["high"]).weight.equals(joint.weight)
    for outcome in ("change", "cured", "severity", "visits", "cost"):
        treated = joint[joint.arm == "high"]
        assert treated[outcome].equals(treated[f"{outcome}_high"])
        assert not treated[outcome].equals(treated[f"{outcome}_control"])


@pytest.mark.slow
def test_conditional_means_are_the_means_of_potential_outcomes(fitted):
    arms = {"on": {"dose": 3, "diet": True}}
    rows = fitted.rows(
        "combination", n=30_000, potential_outcomes=arms, extras=["conditional_means"]
    )
    for name in ("y_on", "relapse_on"):
        residuals = (rows[name] - rows[f"{name}_mean"]).groupby(
            pd.qcut(rows[f"{name}_mean"], 5), observed=True
        )
        assert (residuals.mean().abs() < 4.5 * residuals.sem()).all()
    assert rows.y_on_mean.std() > 1


def test_given_and_rules_hold_of_every_row(briefly_fitted):
    rows = briefly_fitted.rows(
        "brief-clinic", n=3000, given="site == 'rare' and not missing(weight)"
    )
    assert (len(rows), set(rows.site), rows.weight.isna().any()) == (3000, {"rare"}, False)
    rows = briefly_fitted.rows(
        "brief-combination", do={"diet": {"rule": "z1 > 0.5"}, "dose": [2.345]}
    )
    assert rows.diet.equals(rows.z1 > 0.5)
    assert set(rows.dose) == {2.345}


def test_csv_defuses_formulas_and_other_formats_are_exact(briefly_fitted):
    path = "/v1/models/brief-clinic/samples?seed=0&columns=site&columns=change"
    rows = pd.read_csv(io.BytesIO(briefly_fitted.get(path).content))
    assert set(rows.site) == {"'=1+1", "<script>", "north", "rare"}
    assert rows.change.min() < 0
    assert '"site":"=1+1"' in briefly_fitted.get(f"{path}&format=ndjson").text


def test_a_lone_column_keeps_its_missing_rows(briefly_fitted):
    data = briefly_fitted.get("/v1/models/brief-clinic/samples?seed=0&columns=weight").content
    assert len(pd.read_csv(io.BytesIO(data))) == 1000


def test_a_stream_ends_when_its_client_leaves(briefly_fitted):
    with briefly_fitted.stream("GET", PATH, params={"n": 10**10}) as response:
        assert next(response.iter_lines()) == "z1,z2,dose,diet,y,relapse"
    wait_until(
        lambda: "cohortsmith_requests_open 1.0" in briefly_fitted.get("/metrics").text,
        "the stream to end",
    )


@pytest.mark.parametrize(
    ("fields", "loc", "words"),
    [
        ({"n": 0}, ["n"], "greater than"),
        ({"n": True}, ["n"], "number"),
        ({"rows": 5}, ["rows"], "not a known field"),
        ({"format": "xml"}, ["format"], "'csv'"),
        ({"do": {"amr": "low"}}, ["do", "amr"], "Did you mean 'arm'"),
        ({"do": {"arm": "medium"}}, ["do", "arm"], "'placebo'"),
        ({"do": {"arm": None}}, ["do", "arm"], "finite number"),
        ({"do": {"arm": ["low", "high"]}}, ["do", "arm"], "one time point"),
        ({"do": {"arm": {"rule": "age > 50"}}}, ["do", "arm"], "two arms"),
        ({"do": {"arm": {"rule": "age"}}}, ["do", "arm"], "no level"),
        ({"given": "change > 0"}, ["given"], "not a baseline covariate"),
        ({"given": "age > 200"}, ["given"], "Widen"),
        ({"given": "sex != 'female'"}, ["given"], "no level 'female'"),
        ({"given": "age > 70", "offset": 10**9}, ["offset"], "keep it under"),
        ({"at": {"weight": 70}}, ["at", "weight"], "not a modifier"),
        ({"at": {"age": 50.5}}, ["at", "age"], "whole numbers"),
        ({"at": {"age": 1e30}}, ["at", "age"], "runs from"),
        ({"columns": ["unused"]}, ["columns", 0], "no column"),
        ({"extras": ["conditional_means"]}, ["extras"], "potential_outcomes"),
    ],
)
def test_a_bad_request_names_its_field(briefly_fitted, fields, loc, words):
    answer = problem(briefly_fitted.post("/v1/models/brief-clinic/samples", json=fields), 422)
    assert [error["loc"] for error in answer["errors"]] == [["body", *loc]]
    assert words in answer["detail"]


@pytest.mark.parametrize(
    "query",
    [
        "sede=1",
        "do=1",
        "do.diet=1&do.diet.rule=z1>0",
        "n=1&n=2",
        "do.dose=nan",
        "do.dose=inf",
        "do.dose=x",
        "potential_outcomes.a=1",
        "extras=propensity",
    ],
)
def test_a_bad_query_is_refused(briefly_fitted, query):
    assert problem(briefly_fitted.get(f"{PATH}?{query}"), 422)["errors"][0]["loc"][0] == "query"


@pytest.mark.parametrize(
    "text",
    [
        '{"n": NaN}',
        '{"do": {"dose": 1e999}}',
        '{"n":',
        "[]",
        '{"\\ud800": 1}',
        '{"do": {"dose": "\\ud800"}}',
    ],
)
def test_odd_json_is_a_problem_and_not_a_crash(briefly_fitted, text):
    assert problem(briefly_fitted.post(PATH, content=text), 422)["code"] == "invalid_request"
