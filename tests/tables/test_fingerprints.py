"""The same people are recognised in any form, and other people in none."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from cohortsmith.tables.fingerprints import fingerprint
from cohortsmith.tables.overlap import shared_rows
from tests.support import files
from tests.support.reading import read


def people(seed, n=300):
    random = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "id": [f"S{k:03}" for k in range(n)],
            "arm": np.arange(n) % 2,
            "sex": random.choice(["F", "M"], n),
            "cured": random.random(n) < 0.2,
            "age": random.integers(18, 90, n),
            "weight": pl.Series(random.normal(70, 9, n)).scatter([3, 8], None),
            "seen": [date(2020, 1, 1) + timedelta(int(k)) for k in random.integers(0, 300, n)],
        }
    )


def print_of(content, **options):
    table = read(content.write_csv() if isinstance(content, pl.DataFrame) else content, **options)
    return fingerprint(table.frame, list(table.columns.values()))


def coded(rows):
    rows = rows.with_columns(pl.col("sex").replace_strict({"F": 1, "M": 2}))
    return rows.with_columns(pl.col("cured").cast(pl.Int8))


SAVES = {
    "sorted": lambda rows: rows.sort("weight").select(sorted(rows.columns)),
    "renamed": lambda rows: rows.rename(str.upper).rename({"AGE": "years"}),
    "european": lambda rows: rows.write_csv(
        separator=";", decimal_comma=True, date_format="%d.%m.%Y"
    ),
    "parquet": lambda rows: files.written(rows.cast({"seen": pl.String}).write_parquet),
    "xlsx": lambda rows: files.xlsx(data=files.grid(rows)),
    "json": lambda rows: rows.write_json(),
    "xpt": lambda rows: files.statistical("xport", rows.cast({"cured": pl.Int8})),
    "labelled": lambda rows: files.statistical(
        "sav", coded(rows), variable_value_labels={"sex": {1: "F", 2: "M"}}
    ),
    "one more column": lambda rows: rows.with_columns(bmi=pl.col("weight") / 3),
    "one column fewer": lambda rows: rows.drop("id"),
}


@pytest.mark.parametrize("name", SAVES)
def test_a_table_is_known_in_any_form(name):
    saved = print_of(SAVES[name](people(0)))
    assert saved.is_same_table(print_of(people(0)))
    assert not saved.shares_columns_with(print_of(people(1)))


def test_labels_are_known_by_their_codes_too():
    assert print_of(SAVES["labelled"](people(0))).is_same_table(print_of(coded(people(0))))


def test_what_a_design_fixes_does_not_make_two_studies_one():
    assert not print_of(people(0).select("id", "arm")).is_same_table(print_of(people(1)))


def test_stored_fingerprints_stay_valid():
    assert print_of("a,b,c\n1,x,2020-01-02\n2.5,,2021-03-04\n").digest == "2-2521e7c99895e509"


def test_rows_in_common_are_found_through_additions_and_corrections():
    rows = people(0)
    assert shared_rows(rows[:200], rows[50:]) == 0.75
    assert shared_rows(rows, rows[:40]) == 1
    assert shared_rows(rows, rows.with_columns(pl.col("weight") / 2.2)) == 1
    assert shared_rows(rows, rows.with_columns(pl.col("id").reverse())) == 1
    assert shared_rows(*(each.select("id", "sex", "cured") for each in (rows, rows[20:]))) == 1
    assert shared_rows(rows[:150], rows[120:]) is None


@pytest.mark.parametrize(
    "columns", [None, ["id", "arm", "cured"], ["sex", "cured"], ["sex", "age", "arm"]]
)
@pytest.mark.parametrize("sizes", [(300, 300), (30, 3000), (15, 15)])
def test_strangers_do_not_overlap_however_coarse_their_columns(columns, sizes):
    for seed in range(0, 20, 2):
        tables = (people(seed + k, n) for k, n in enumerate(sizes))
        assert shared_rows(*(each.select(columns or each.columns) for each in tables)) is None
