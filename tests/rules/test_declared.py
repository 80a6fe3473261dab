"""Rules that a study declares, and the columns that it asks back."""

import numpy as np
import polars as pl
import pytest

from cohortsmith.errors import InvalidError
from tests.support.designs import PLAIN, prepared, warned

RANDOM = np.random.default_rng(0)
ROWS = pl.DataFrame(
    {
        "x": np.arange(200) % 2,
        "y": RANDOM.normal(size=200).round(2),
        "z": RANDOM.integers(20, 80, 200),
        "grade": RANDOM.choice(["mild", "moderate", "severe"], 200),
    }
).with_columns(w=pl.col("z") + pl.Series(RANDOM.integers(9, size=200)))


def study(*keep, **more):
    return PLAIN | {"others": "all", "rules": {"keep": list(keep)}} | more


@pytest.mark.parametrize(
    ("keep", "words"),
    [
        (["z >= 70"], r"row\(s\) break the rule 'z >= 70': rows \d+, "),
        (["z <= w", "z > 0", "w < z"], "'z <= w', 'w < z' contradict each other"),
        (["z == w + 1", "w == z + 1"], "contradict each other"),
        (["z > 1000"], "cannot hold"),
        (["zz > 1"], "Did you mean 'z'"),
        (["z + 1"], "A condition is needed"),
        (["grade == 'fatal'"], "has no level 'fatal'"),
        (["z >= lag(z, 1)"], "cannot be lagged"),
        (["time > 1"], "cannot use `time`"),
        (["1 < 2"], "names no column"),
    ],
)
def test_a_faulty_rule_is_named(keep, words):
    with pytest.raises(InvalidError, match=words) as caught:
        prepared(ROWS, study(*keep))
    assert caught.value.errors[0].loc[:4] == ["body", "study", "rules", "keep"]


def test_a_rule_that_under_one_row_in_a_hundred_breaks_gets_a_warning():
    rows = ROWS.with_columns(w=ROWS["w"].scatter(4, 0))
    assert "row 5" in warned(rows, study("z <= w"))["rule_broken_in_data"]


def test_a_rule_on_the_treatment_says_why_it_is_not_kept():
    (rule, *_) = prepared(ROWS, study("x == 0 or z > 0")).layout.rules.rules
    assert not rule.kept
    assert "an intervention may set" in rule.reason


def test_a_twin_of_the_treatment_is_no_covariate():
    rows = ROWS.with_columns(label=pl.Series(["placebo", "drug"] * 100))
    found = prepared(rows, PLAIN | {"covariates": ["z", "label"]})
    assert (found.study.covariates, found.study.others) == (["z"], ["label"])
    assert "twin_of_treatment" in {warning.code for warning in found.warnings}


def test_a_covariate_that_gives_the_outcome_away_is_named():
    rows = ROWS.with_columns(high=pl.col("y") > 0, later=(pl.col("y") + pl.col("z")).round(2))
    assert (
        "'high' follows from 'y'"
        in warned(rows, PLAIN | {"covariates": ["high"]})["computed_from_outcome"]
    )
    (rule,) = prepared(rows, PLAIN | {"covariates": ["z", "later"]}).layout.rules.rules
    assert not rule.kept
    assert "measured after treatment" in rule.reason


def test_nothing_that_is_one_subjects_own_is_modelled():
    rows = ROWS.with_columns(
        record_id=pl.Series([f"R{k}" for k in range(200)]),
        note=pl.Series(["called the sister at home", "lives alone"] + [None] * 198),
        died_on=pl.Series(["2021-03-04", "2021-05-06"] + [None] * 198).str.to_date(),
        died=pl.Series(["Y", "Y"] + [None] * 198),
        term=pl.Series([f"rare {k}" if k < 98 else f"common {k % 5}" for k in range(200)]),
    )
    found = prepared(rows, study())
    fields = found.layout.by_name
    assert fields["record_id"].role == "identifier"
    assert fields["note"].levels == fields["died_on"].levels == []
    assert fields["died"].levels == ["Y"]
    assert fields["term"].levels == [*(f"common {k}" for k in range(5)), "Other"]
    assert {"column_blank", "levels_pooled"} <= {warning.code for warning in found.warnings}


def test_a_date_that_a_covariate_is_computed_from_is_known_before_treatment():
    admitted = pl.Series(RANDOM.integers(18_000, 19_000, 200), dtype=pl.Int32)
    days = pl.Series(RANDOM.integers(20 * 365, 90 * 365, 200), dtype=pl.Int32)
    rows = ROWS.select(
        "x",
        "y",
        age=(days / 365.25).floor().cast(int),
        born=(admitted - days).cast(pl.Date),
        admitted=admitted.cast(pl.Date),
        consented=(admitted - pl.Series(RANDOM.integers(9, size=200))).cast(pl.Date),
    )
    found = prepared(rows, study(covariates=["age", "born", "consented"]))
    assert "admitted" in found.study.covariates
    assert "input_of_covariate" in {warning.code for warning in found.warnings}
