"""Dates held as numbers or text, flags and long codes, from the upload to the samples."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import ks_2samp

from cohortsmith.errors import InvalidError
from cohortsmith.tables.date_forms import DateForm
from cohortsmith.tables.evaluation import Operand, compile_condition
from tests.support import studies
from tests.support.designs import PLAIN, prepared
from tests.support.files import by_name, written
from tests.support.reading import csv, read
from tests.support.server import body

CODES = [900000000000207008, 900000000000207009, 900000000000012004]
DAYS = [date(2019, 11, 5) + timedelta(17 * k) for k in range(30)]


def parquet(**columns):
    return written(pl.DataFrame(columns).write_parquet)


@pytest.mark.parametrize(
    ("content", "form", "first"),
    [
        (csv(v=[f"{day:%Y%m%d}" for day in DAYS]), "yyyymmdd", "2019-11-05"),
        (parquet(v=[float(f"{day:%Y%m%d}") for day in DAYS]), "yyyymmdd", "2019-11-05"),
        (csv(v=[f"{day:%Y-%m}" for day in DAYS]), "iso", "2019-11-01"),
        (csv(v=["2018", "2019-02", *DAYS, "2021-03-04T10:30"]), "iso", "2018-01-01"),
        (parquet(v=[str(day) for day in DAYS]), "iso", "2019-11-05"),
        (parquet(v=[f"{day}T10:00:00+01:00" for day in DAYS]), None, "2019-11-05T09:00"),
        (csv(visit_date=[43774 + k for k in range(30)]), "excel", "2019-11-05"),
    ],
)
def test_dates_are_detected(content, form, first):
    (column,) = read(content).columns.values()
    assert (column.type, column.date_form, column.missing) == ("date", form, 0)
    assert column.min.startswith(first)


@pytest.mark.parametrize(
    "columns",
    [
        {"cost": [43774 + 7 * k for k in range(30)]},
        {"record_id": [f"{day:%Y%m%d}" for day in DAYS]},
        {"number": [20210101 + k for k in range(28)]},
        {"season": [f"{year}-{(year + 1) % 100:02}" for year in range(2001, 2014)]},
        {"year": list(range(1990, 2020))},
    ],
)
def test_what_only_looks_like_dates_is_not(columns):
    assert [column.type for column in read(csv(**columns)).columns.values()] != ["date"]


def test_a_stray_among_them_is_named():
    table = read(csv(v=[*(f"{day:%Y%m%d}" for day in DAYS), 99999999]))
    assert "'99999999' in row 31" in table.said["stray_cells"]
    assert table.columns["v"].missing == 1


def test_old_dates_stay_the_partial_ones():
    days = [date(1990, 1, 1) + timedelta(5 * k) for k in range(2000)]
    cells = pl.Series(
        [str(day)[: 4 if day.year < 2000 else 7 if k % 4 else 10] for k, day in enumerate(days)]
    )
    form = DateForm.of(cells, "iso")
    values = form.encode(cells)
    made = form.decode(values)
    assert (made.str.head(4) == cells.str.head(4)).all()
    for rows in (slice(0, 500), slice(1000, 2000)):
        for length in (4, 7, 10):
            shares = [(each[rows].str.len_chars() == length).mean() for each in (made, cells)]
            assert shares[0] == pytest.approx(shares[1], abs=0.04)


@pytest.mark.parametrize(
    ("operand", "cells", "condition"),
    [
        (Operand("int64", date_form="yyyymmdd"), [20200105, 20210301], "v >= '2021-01-01'"),
        (Operand("int64", date_form="yyyymmdd"), [20200105, 20210301], "v >= 20210101"),
        (Operand("int64", date_form="excel"), [44196, 44197], "'2021-01-01' == v"),
        (Operand("string", date_form="iso"), ["2020", "2021-03"], "v >= '2021-01-01'"),
        (Operand("string", date_form="iso"), ["2020", "2021-03"], "v == '2021-03'"),
        (Operand("int64", CODES), CODES[:2], f"v == '{CODES[1]}'"),
    ],
)
def test_conditions_see_dates_and_whole_codes(operand, cells, condition):
    compiled = compile_condition(condition, {"v": operand}, "a column")
    assert compiled.evaluate(pl.DataFrame({"v": cells}), 2).to_list() == [False, True]


def test_what_is_no_date_cannot_be_made_one():
    rows = pl.DataFrame({"x": [0, 1] * 15, "y": range(30), "z": [20211301 + k for k in range(30)]})
    with pytest.raises(InvalidError, match="does not hold dates throughout"):
        prepared(rows, PLAIN | {"types": {"z": "date"}})


def test_a_blank_beside_a_no_is_missing():
    rows = pl.DataFrame({"x": [0, 1] * 30, "z": range(60), "y": ["Y", "N", None] * 20})
    assert prepared(rows, PLAIN | {"types": {"z": "integer"}}).panel.frame["y"].null_count() == 20


def test_they_come_back_as_they_were_written(api):
    random, n = np.random.default_rng(0), 400
    days = pd.Timestamp("2019-01-01") + pd.to_timedelta(random.integers(900, size=n), "D")
    x, lengths = random.integers(2, size=n), random.choice([4, 7, 10], n, p=[0.2, 0.3, 0.5])
    real = pl.DataFrame(
        {
            "consent": days.strftime("%Y%m%d").astype(int),
            "born": random.integers(12_000, 28_000, n),
            "onset": [
                str(day)[:k] for day, k in zip(random.permutation(days), lengths, strict=True)
            ],
            "term": random.choice(CODES, n),
            "x": x,
            "died": np.where(random.random(n) < 0.2 + 0.3 * x, "Y", ""),
        }
    )
    dataset = api.upload(written(real.write_parquet))
    assert by_name(dataset)["onset"]["type"] == "date"
    study = {"treatments": ["x"], "outcomes": ["died"], "covariates": real.columns[:4]}
    study |= {"types": {"born": "date"}}
    ref = api.finish(api.start_fit(dataset, "as-written", study, training=studies.BRIEF))
    made = pl.DataFrame(api.table(f"models/{ref}", n=8000))

    assert made.schema == real.schema
    assert made["consent"].cast(pl.String).str.to_date("%Y%m%d").is_not_null().all()
    assert ks_2samp(made["born"], real["born"]).statistic < 0.08
    assert set(made["term"]) == set(CODES)
    assert made["onset"].str.contains(r"^20(19|2[01])(-\d\d){0,2}$").all()
    for length in (4, 7):
        share = (made["onset"].str.len_chars() == length).mean()
        assert share == pytest.approx((lengths == length).mean(), abs=0.03)
    assert set(made["died"]) == {"Y", None}
    risks = [(real.filter(x=arm)["died"] == "Y").mean() for arm in (0, 1)]
    assert api.effects(ref)[0]["estimate"] == pytest.approx(risks[1] - risks[0], abs=0.04)
    version = body(api.get(f"/v1/models/{ref}"))
    assert "blank_as_no" in {warning["code"] for warning in version["warnings"]}
    for format in ("xpt", "dataset-json", "xlsx", "dta", "sav"):
        asked = {"n": 300, "seed": 0, "format": format, "columns": ["consent", "onset", "died"]}
        again = read(api.post(f"/v1/models/{ref}/samples", json=asked).content).frame
        assert again.rows() == made.select(asked["columns"]).head(300).rows()
    later = api.rows(ref, n=200, given="consent >= '2021-01-01' and born < '1960-01-01'")
    assert later.consent.min() >= 20210101
    assert later.born.max() < 21916
