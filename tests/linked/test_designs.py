"""An invented cancer trial comes back whole, wherever its endpoint is."""

import numpy as np
import polars as pl
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter

from cohortsmith.analysis.effects import describe_effects
from cohortsmith.spec.queries import EffectsRequest
from tests.support.oncology import (
    DEATH,
    SCANS,
    STUDY,
    TABLES,
    broken_facts,
    derived,
    fitted,
    sampled,
    trial,
)

pytestmark = pytest.mark.slow

REAL = trial()
DRUG, CONTROL = {"arm": "drug"}, {"arm": "control"}
PROGRESSION = {"status": "PFS.censored", "value": 0, "time": "PFS"}
ENDPOINTS = {
    "scans": {},
    "scans until death": {"event": DEATH},
    "death": {"outcomes": [], "event": DEATH},
    "a parameter's change": {"outcomes": ["HGB.rise"], "covariates": ["sex", "HGB.base"]},
}


@pytest.fixture(scope="module")
def models():
    made = {}
    return lambda name: (
        made.get(name) or made.setdefault(name, fitted(REAL, STUDY | ENDPOINTS[name]))
    )


def effects(model, **fields):
    return describe_effects(model, EffectsRequest(treated=DRUG, control=CONTROL, **fields), "body")[
        0
    ]


def harms_a_year(tables):
    """With its Poisson standard error, by arm and by whether follow-up was long."""
    counts = tables["harms"].group_by(pid=pl.col("patient").cast(pl.Int64)).len()
    people = tables["people"].join(counts, "pid", "left").fill_null(0)
    groups = people.group_by("arm", long=pl.col("followed") > 150)
    totals = groups.agg(pl.col("len", "followed").sum()).sort("arm", "long")
    years = totals["followed"].to_numpy() / 365
    return totals["len"].to_numpy() / years, np.sqrt(totals["len"].to_numpy()) / years


def test_the_real_rows_keep_the_facts():
    assert broken_facts(REAL) == {}


@pytest.mark.parametrize("endpoint", ENDPOINTS)
def test_every_table_comes_back_and_no_row_is_impossible(models, endpoint):
    for asked in ({"n": 5000}, {"n": 500, "do": CONTROL, "given": "sex == 'F'"}):
        tables = sampled(models(endpoint), **asked)
        assert {name: rows.columns for name, rows in tables.items()} == {
            name: rows.columns for name, rows in REAL.items()
        }
        assert broken_facts(tables) == {}


def test_adverse_events_follow_the_arm_and_the_time_at_risk(models):
    (real, errors), (made, _) = map(harms_a_year, (REAL, sampled(models("scans"), 10_000)))
    assert (abs(made - real) < 2 * errors).all()
    under = harms_a_year(sampled(models("scans"), 3000, do=DRUG))[0]
    assert (abs(under - real[2:]) < 2 * errors[2:]).all()


def test_rare_terms_are_pooled_within_their_system(models):
    terms = set(sampled(models("scans"), 5000)["harms"]["term"])
    assert "Prostatitis" in terms
    assert any(term.startswith("Other: ") for term in terms)
    assert not any("Rarity" in term for term in terms)


def test_the_effect_is_that_of_an_analysis_of_covariance(models):
    sizes = REAL["scans"].pivot("scan", index="pid", values="size").join(REAL["people"], "pid")
    sizes = sizes.drop_nulls("Cycle 6")
    terms = np.column_stack([np.ones(len(sizes)), sizes["Baseline"], sizes["arm"] == "drug"])
    slopes, squares = np.linalg.lstsq(terms, sizes["Cycle 6"].to_numpy())[:2]
    error = np.sqrt(squares[0] / (len(sizes) - 3) * np.linalg.inv(terms.T @ terms)[2, 2])
    for endpoint in ("scans", "scans until death"):
        (effect,) = effects(models(endpoint), outcomes=["size"], times=["Cycle 6"])
        assert abs(effect.estimate - slopes[2]) < error


@pytest.mark.parametrize("endpoint", ["death", "scans until death"])
def test_an_event_in_a_stacked_table_has_the_hazard_ratio_of_a_cox_model(models, endpoint):
    deaths = REAL["endpoints"].filter(endpoint="OS")
    deaths = deaths.join(REAL["people"], "pid").join(
        REAL["scans"].filter(scan="Baseline"), "pid", "left"
    )
    adjusted = [
        "age",
        pl.col("sex") == "M",
        *([pl.col("size").fill_null(60)] * ("scans" in endpoint)),
    ]
    rows = deaths.select(
        "days", *adjusted, died=1 - pl.col("censored"), drug=pl.col("arm") == "drug"
    )
    # Nobody is censored before day 300, so up to then both weigh the days alike.
    rows = rows.with_columns(
        died=pl.col("died") * (pl.col("days") <= 300), days=pl.col("days").clip(0, 300)
    )
    cox = CoxPHFitter().fit(rows.to_pandas(), "days", "died")
    asked = {"outcomes": ["OS.censored"], "measure": "hazard_ratio", "times": [300]}
    (effect,) = effects(models(endpoint), **asked)
    assert abs(np.log(effect.estimate) - cox.params_["drug"]) < cox.standard_errors_["drug"] / 2


def test_death_ends_the_scans(models):
    tables = sampled(models("scans until death"), 5000)
    scans = tables["scans"].join(tables["endpoints"].filter(endpoint="OS"), "pid")
    assert (scans["days"] >= scans["scan"].replace_strict(SCANS) - 5).all()


def test_progression_does_not_end_the_scans_and_its_risk_is_true_of_the_rows():
    tables = {name: TABLES[name] for name in ("endpoints", "scans")}
    model = fitted(REAL, STUDY | {"event": PROGRESSION, "tables": tables})
    assert model.layout.event.ends_visits is False
    (effect,) = effects(model, outcomes=["PFS.censored"], times=[100])
    risks = []
    for arm in (DRUG, CONTROL):
        made = sampled(model, 20_000, do=arm, censoring=False)
        ends = made["endpoints"].filter(endpoint="PFS")
        risks.append(((ends["days"] <= 100) & (ends["censored"] == 0)).mean())
        assert made["scans"].height == 20_000 * len(SCANS)
        real = REAL["endpoints"].filter(endpoint="PFS", **arm)
        curve = KaplanMeierFitter().fit(real["days"], 1 - real["censored"])
        assert abs(risks[-1] - 1 + curve.predict(100)) < 0.04  # its standard error
    assert abs(risks[0] - risks[1] - effect.estimate) < 0.015


def test_a_chosen_effect_flows_into_the_change(models):
    model = derived(models("scans"), margin={"size": {"measure": "difference", "value": -2.5}})
    assert broken_facts(sampled(model)) == {}
    means = [
        sampled(model, 4000, do=arm, censoring=False)["scans"]
        .filter(scan="Cycle 6")["change"]
        .mean()
        for arm in (DRUG, CONTROL)
    ]
    assert means[0] - means[1] == pytest.approx(-2.5, abs=0.1)


def test_what_is_measured_before_treatment_is_the_same_under_any(models):
    first, second = (
        sampled(models("scans"), 500, do=arm)["labs"].filter(draw=0) for arm in (DRUG, CONTROL)
    )
    assert first.equals(second)


def test_declared_rules_reach_across_tables():
    keep = ["rise == result - base", "result > 5", "day <= followed", "PFS <= OS"]
    model = fitted(REAL, STUDY | {"rules": {"keep": keep, "find": False}}, steps=100)
    tables = sampled(model)
    assert not {"rise", "at risk"} & broken_facts(tables).keys()
    ends = tables["endpoints"].pivot("endpoint", index="pid", values="days")
    assert (ends["PFS"] <= ends["OS"]).all()
    assert tables["labs"]["result"].min() > 5
    declared = [rule for rule in model.rule_summaries if rule.declared]
    assert {rule.table for rule in declared if rule.kept} == {"labs", "harms", "endpoints"}


@pytest.mark.parametrize(("others", "tests"), [([], {"HGB"}), ("all", {"HGB", "ALT"})])
def test_a_stacked_table_may_stand_alone(others, tests):
    labs = REAL["labs"].join(REAL["people"].select("pid", "arm"), "pid")
    study = {"subject": "pid", "treatments": ["arm"], "outcomes": ["HGB"], "others": others}
    study |= {"visit": "draw", "stacked": TABLES["labs"]["stacked"]}
    (rows,) = sampled(fitted({"labs": labs}, study, "labs", steps=100)).values()
    assert set(rows["test"]) == tests
    assert rows.columns == (labs.columns if others else ["pid", "draw", "test", "result", "arm"])


def test_the_fit_s_own_table_may_have_visits_and_an_outcome_may_be_the_subject_s():
    people = REAL["people"].with_columns(responded=pl.col("followed") > 200)
    tables = REAL | {"people": people, "scans": REAL["scans"].join(people["pid", "arm"], "pid")}
    study = {"subject": "pid", "visit": "scan", "treatments": ["arm"], "others": "all"}
    study |= {"outcomes": ["size", "responded"], "tables": {"people": {"dataset": "people"}}}
    model = fitted(tables, study, "scans")
    made = sampled(model, 4000, potential_outcomes={"drug": DRUG})
    assert made["people"]["responded"].mean() == pytest.approx(people["responded"].mean(), abs=0.05)
    (effect,) = effects(model, outcomes=["responded"], times=["Cycle 6"])
    control, drug = people.group_by("arm").agg(pl.mean("responded")).sort("arm")["responded"]
    assert effect.estimate == pytest.approx(drug - control, abs=0.028)  # half its standard error
    treated = made["people"].filter(arm="drug").drop_nulls("responded")
    assert treated["responded"].equals(treated["responded_drug"], check_names=False)
    assert made["scans"].height / 4000 == pytest.approx(REAL["scans"].height / 300, rel=0.05)
