"""Rules are found where they are planted, and nowhere else."""

import numpy as np
import pandas as pd
import pytest

from bench.planted import PLANTS, unrelated_table
from tests.support.ruled import rules_of

SIZES = (30, 60, 150, 400, 1500, 5000)


def planted_and_found(seed):
    random = np.random.default_rng(seed)
    rows, wanted = unrelated_table(random, int(random.integers(300, 1500))), []
    for number in random.choice(len(PLANTS), 4, replace=False):
        kind, columns = PLANTS[number](random, len(rows))
        columns = {f"{name}_{number}": values for name, values in columns.items()}
        rows, wanted = rows.assign(**columns), [*wanted, (kind, set(columns))]
    rules = rules_of(rows[random.permutation(rows.columns)])
    return wanted, [(rule.kind, set(rule.columns)) for rule in rules if rule.kept]


@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 100), marks=pytest.mark.slow)])
def test_planted_rules_are_found(seeds):
    for seed in seeds:
        wanted, found = planted_and_found(seed)
        assert [each for each in wanted if each not in found] == [], seed


@pytest.mark.slow
def test_under_one_table_in_a_hundred_gets_a_false_rule():
    tables = (unrelated_table(np.random.default_rng(seed), SIZES[seed % 6]) for seed in range(420))
    assert sum(bool(rules_of(table)) for table in tables) <= 4


def test_a_column_that_is_nearly_each_subjects_own_is_no_key():
    random = np.random.default_rng(0)
    family = np.arange(200) // 2
    income = random.integers(10_000, 90_000, 100)[family]
    rules = rules_of({"family": family, "income": income, "z": random.normal(size=200)})
    assert [rule.text for rule in rules] == []


def test_a_rare_keys_number_is_not_replayed():
    site = np.r_[np.arange(300) % 20, 20, 20]
    latitude = np.random.default_rng(0).uniform(40, 60, 21).round(3)
    (rule,) = rules_of({"site": [f"S{k}" for k in site], "latitude": latitude[site]})
    assert "5 or more subjects share" in rule.text
    assert str(latitude[0]) in rule.model_dump_json()
    assert str(latitude[20]) not in rule.model_dump_json()


def test_bins_are_preferred_to_a_lookup_and_have_round_edges():
    age = np.random.default_rng(0).choice([*range(50, 63), *range(68, 80)], 400)
    (rule,) = rules_of({"age": age, "group": np.where(age >= 65, "old", "young")})
    assert rule.text == "group follows from age: 'young', then 'old' from 65."


def test_a_rule_with_a_typing_error_is_reported_and_can_be_declared():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.integers(50, size=(400, 2)), columns=["a", "b"]).eval(
        "total = a + b"
    )
    rows.loc[7, "total"] = 999
    (rule,) = (each for each in rules_of(rows) if each.kind == "formula")
    assert (rule.kept, rule.expression) == (False, "total == a + b")
    assert "1 real row(s) break it" in rule.reason
    declared = rules_of(rows, rules={"keep": [rule.expression]})[0]
    assert (declared.declared, declared.kept, declared.target) == (True, True, "total")


@pytest.mark.parametrize("most_days", [3, 30])
def test_a_date_that_nearly_gives_an_age_does_not_hide_the_one_that_does(most_days):
    random = np.random.default_rng(0)
    seen = pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(1000, size=800), "D")
    lived = random.integers(7000, 30_000, 800)
    rows = {
        "age": (lived // 365.25).astype(int),
        "born": seen - pd.to_timedelta(lived, "D"),
        "consented": seen - pd.to_timedelta(random.integers(most_days, size=800), "D"),
        "seen": seen,
    }
    (rule,) = (each for each in rules_of(rows) if each.kind == "formula")
    assert (rule.target, rule.kept) == ("age", True)


def test_a_formula_may_hold_in_one_arm_alone():
    random = np.random.default_rng(0)
    arm, days = random.integers(2, size=300), random.integers(10, 200, 300)
    dose = np.where(arm, 54 * days, random.integers(500, 9000, 300))
    texts = [rule.text for rule in rules_of({"arm": arm, "days": days, "dose": dose})]
    assert "Where arm is 1, dose is 54 * days." in texts


def test_inputs_may_have_been_rounded_after_the_result():
    height, weight = np.random.default_rng(0).normal([[170], [75]], [[9], [12]], (2, 300))
    bmi = (weight / (height / 100) ** 2).round(2)
    (rule,) = rules_of({"bmi": bmi, "height": height.round(), "weight": weight.round()})
    assert rule.expression == "bmi == 10000 * weight / height ** 2"


def test_finding_can_be_turned_off_or_kept_from_some_columns():
    a, b = np.random.default_rng(0).integers(100, size=(2, 200))
    rows = {"a": a, "twice": 2 * a, "b": b, "thrice": 3 * b}
    assert rules_of(rows, rules={"find": False}) == []
    assert [set(r.columns) for r in rules_of(rows, rules={"ignore": ["twice"]})] == [
        {"b", "thrice"}
    ]
