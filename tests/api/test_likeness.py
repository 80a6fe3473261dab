"""Synthetic rows look like the upload."""

import io
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.stats import ks_2samp

from tests.support import studies
from tests.support.server import body


@pytest.fixture(scope="module")
def rows(fitted):
    return fitted.rows("clinic", n=50_000)


@pytest.mark.slow
def test_columns_keep_their_order_and_types(fitted, clinic_data):
    def types(dataset):
        return [
            (c["name"], c["type"], c["dtype"]) for c in dataset["columns"] if c["name"] != "unused"
        ]

    again = fitted.upload(fitted.get("/v1/models/clinic/samples?n=3000&seed=0").content)
    assert types(again) == types(fitted.upload(clinic_data))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["age", "weight", "packs", "dose_mg", "change", "visits", "cost"])
def test_numbers_keep_their_distribution_and_bounds(rows, clinic_data, name):
    real, made = clinic_data[name].dropna(), rows[name].dropna()
    assert ks_2samp(real, made).statistic < 0.03
    assert real.min() <= made.min()
    assert made.max() <= real.max()


@pytest.mark.slow
def test_precision_and_gaps_are_kept(rows):
    for name, decimals in {"weight": 1, "packs": 2, "change": 2, "cost": 2}.items():
        assert rows[name].equals(rows[name].round(decimals))
        assert not rows[name].equals(rows[name].round(decimals - 1))
    assert (rows.dose_mg % 5 == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["packs", "visits", "cost"])
def test_spikes_at_zero_are_kept(rows, clinic_data, name):
    assert (rows[name] == 0).mean() == pytest.approx((clinic_data[name] == 0).mean(), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sex", "site", "arm", "cured", "severity"])
def test_levels_keep_their_labels_and_shares(rows, clinic_data, name):
    real = clinic_data[name].value_counts(normalize=True).to_dict()
    assert rows[name].value_counts(normalize=True).to_dict() == pytest.approx(real, rel=0.15)


@pytest.mark.slow
def test_missing_values_keep_their_pattern(rows, clinic_data):
    assert set(rows.columns[rows.isna().any()]) == {"weight", "change", "note"}
    for name in ("weight", "change"):
        real, made = (
            data[name].isna().groupby(data.age > 60).mean() for data in (clinic_data, rows)
        )
        assert list(made) == pytest.approx(list(real), abs=0.03)


@pytest.mark.slow
def test_outcomes_keep_their_dependence_on_each_other_and_on_covariates(rows, clinic_data):
    names = ["age", "weight", "packs", *studies.CLINIC["outcomes"]]
    real, made = (studies.as_numbers(data)[names].corr("spearman") for data in (clinic_data, rows))
    assert (real - made).abs().max().max() < 0.08


@pytest.mark.slow
def test_ids_are_fresh_constants_stay_and_dates_are_dates(rows, clinic_data):
    assert rows.patient.is_unique
    assert not set(rows.patient) & set(clinic_data.patient)
    assert set(rows.country) == {"NZ"}
    assert rows.note.isna().all()
    assert date(2020, 1, 1) <= rows.enrolled.min() < rows.enrolled.max() <= date(2021, 12, 1)


@pytest.mark.slow
def test_rare_values_are_not_replayed(fitted):
    real, made = studies.combination(3000, 0), fitted.rows("combination", n=100_000)
    assert not set(made.y) & set(real.y)
    assert made.z1.max() < real.z1.max()


def test_parquet_types_come_back(api):
    n, random = 200, np.random.default_rng(0)
    start = datetime(2021, 1, 1, tzinfo=UTC)
    grades = pa.DictionaryArray.from_arrays(
        pa.array(random.integers(0, 3, n), pa.int32()), ["c", "a", "b"], ordered=True
    )
    table = pa.table(
        {
            "small": pa.array(random.integers(0, 100, n), pa.int8()),
            "single": pa.array(random.normal(size=n).round(1), pa.float32()),
            "half": pa.array(random.choice([0.1, 0.7], n), pa.float32()),
            "a.b": pa.array(random.random(n) < 0.3, mask=random.random(n) < 0.1),
            'flag, "x"': pa.array(random.choice(["Y", None], n)),
            "seen": pa.array([start + timedelta(hours=int(h)) for h in random.integers(0, 999, n)]),
            "opened": pa.array([start] * n),
            "day": pa.array([date(2020, 2, 29)] * n),
            "huge": pa.array(random.integers(0, 2, n).astype("uint64") + np.uint64(2**63)),
            "x": pa.DictionaryArray.from_arrays(
                pa.array(random.integers(0, 2, n), pa.int32()), ["1", "0"], ordered=True
            ),
            "grade": grades,
        }
    )
    sink = io.BytesIO()
    pq.write_table(table, sink)
    study = {"treatments": ["x"], "outcomes": ["grade"], "covariates": table.column_names[:-2]}
    ref = api.fit(sink.getvalue(), "typed", study, training=studies.BRIEF)
    made = api.table(
        f"models/{ref}",
        do={"x": 1},
        given="half == 0.1 and `flag, \"x\"` == 'Y' and seen > '2021-01-09' and a.b",
    )
    assert made.schema == table.schema
    assert made["x"].chunk(0).dictionary.to_pylist() == ["1", "0"]
    assert set(made["x"].to_pylist()) == {"1"}
    assert set(made["day"].to_pylist()) == {date(2020, 2, 29)}
    assert set(made["opened"].to_pylist()) == {start}
    assert min(made["seen"].to_pylist()) > start + timedelta(days=8)
    assert body(api.get(f"/v1/models/{ref}"))["study"]["levels"] == {"grade": ["c", "a", "b"]}
    for format in ("csv", "ndjson"):
        text = api.get(f"/v1/models/{ref}/samples?n=5&format={format}").text
        read = (
            pd.read_csv(io.StringIO(text))
            if format == "csv"
            else pd.read_json(io.StringIO(text), lines=True)
        )
        assert list(read.columns) == table.column_names
        assert pd.Timestamp(read.opened[0]) == start
