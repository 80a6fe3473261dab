"""The report on each table of a trial."""

import numpy as np
import polars as pl
import pytest

from cohortsmith.analysis.report.table_counts import TableSample
from cohortsmith.analysis.report.table_page import table_sections
from cohortsmith.analysis.report.tables import ComparedTable, compare_tables
from cohortsmith.spec.tables import LinkedTable
from tests.support import studies
from tests.support.linked import trial_tables, uploaded_trial
from tests.support.reading import read
from tests.support.server import body

HOSTILE = "<script>alert(1)</script>"
RANDOMISED = {"assignment": {"randomize": {"Drug": 0.6, "Placebo": 0.4}}}
SPECS = {
    "adverse_events": {"occurs": "onset_date"},
    "assessments": {"visit": "week", "stacked": {"by": ["measure", "minutes"], "value": "result"}},
}


@pytest.fixture(scope="module")
def sides(api):
    """Two independent trials of one law, of which the second stands for a perfect generator."""
    return {"real": trial_tables(api, 300), "synthetic": trial_tables(api, 2000, seed=1)}


def compared(sides, table, spoil=lambda rows: rows, rules=None):
    spec = LinkedTable(subject="patient_id", **SPECS[table], dataset="")
    samples, arms = {}, {}
    for source, tables in sides.items():
        rows = spoil(tables[table]) if source == "synthetic" else tables[table]
        own = tables["subjects"]["arm"]
        subjects = rows["patient_id"].str[2:].astype(int).to_numpy() - 1
        samples[source] = TableSample(pl.from_pandas(rows), subjects, len(own))
        arms[source] = {arm: np.flatnonzero(own == arm) for arm in ("Placebo", "Drug")}
    real = sides["real"][table]
    columns = read(real.to_csv(index=False)).columns
    each = ComparedTable(table, spec, columns, samples, len(real), {}, rules or {})
    (found,), scores = compare_tables(iter([each]), arms)
    return found, {score.name for score in scores if score.verdict == "flagged"}


def test_the_figures_are_the_real_tables_own(sides):
    found, flagged = compared(sides, "adverse_events")
    events, sizes = sides["real"]["adverse_events"], sides["real"]["subjects"].arm.value_counts()
    rates = {rate.arm: rate.real for rate in found.rows_per_subject}
    assert rates == pytest.approx((events.arm.value_counts() / sizes).to_dict(), abs=1e-5)
    (rash,) = (term for term in found.terms if term.level == "Rash")
    had = events.query("term == 'Rash'").groupby("arm").patient_id.nunique() / sizes
    assert {rate.arm: rate.real for rate in rash.shares} == pytest.approx(had.to_dict(), abs=1e-5)
    holders = events.groupby("term").patient_id.nunique()
    shown = {term for term in holders.index if term in found.model_dump_json()}
    assert set(holders.index) > shown == set(holders.index[holders >= 5])
    assert not flagged


def no_drug_rash(rows):
    return rows.assign(term=rows.term.mask((rows.term == "Rash") & (rows.arm == "Drug"), "Itching"))


def faster_pulse(rows):
    return rows.assign(result=rows.result + 8 * (rows.minutes == 30))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "spoil", "score"),
    [
        ("adverse_events", lambda rows: rows[rows.event_number < 3], "table_rows"),
        ("adverse_events", no_drug_rash, "table_terms"),
        ("assessments", faster_pulse, "table_distributions"),
    ],
)
def test_a_planted_fault_is_flagged(sides, table, spoil, score):
    assert score in compared(sides, table, spoil)[1] - compared(sides, table)[1]


def test_broken_rules_are_flagged_and_names_stay_text(sides):
    named = {
        source: tables | {"adverse_events": tables["adverse_events"].replace("Rash", HOSTILE)}
        for source, tables in sides.items()
    }
    found, flagged = compared(named, "adverse_events", rules={HOSTILE: 0.1, "kept": 0})
    assert (found.broken_rules, flagged) == ({HOSTILE: 0.1}, {"table_rules"})
    (page,) = table_sections([found])
    assert "<script" not in page
    assert page.count("&lt;script&gt;alert") >= 2


@pytest.mark.slow
def test_a_version_of_several_tables_with_an_event_beside_its_visits(api):
    dataset, study = uploaded_trial(api, 150)
    study["event"] = {"status": "censored", "value": 0, "time": "days_to_rescue"}
    ref = api.finish(api.start_fit(dataset, "reported-tables", study, training=studies.BRIEF))
    later = api.finish(body(api.post(f"/v1/models/{ref}/derive", json=RANDOMISED), 202))
    report, real = body(api.get(f"/v1/models/{ref}/report")), trial_tables(api, 150)
    tables = {table["name"]: table for table in report["tables"]}
    assert {name: tables[name]["rows"]["real"] for name in tables} == {
        n: len(real[n]) for n in real
    }
    assert "PULSE.30" in {each["column"] for each in tables["assessments"]["distributions"]}
    events = real["adverse_events"]
    rare = (events.groupby("term").patient_id.transform("nunique") < 5).sum()
    assert tables["adverse_events"]["pooled_rows"]["term"] == rare
    made = trial_tables(api, 4000, f"/v1/models/{ref}", seed=7)
    counts = made["adverse_events"].patient_id.value_counts()
    by_arm = made["subjects"].patient_id.map(counts).fillna(0).groupby(made["subjects"].arm)
    for rate in tables["adverse_events"]["rows_per_subject"]:
        error = 2**0.5 * by_arm.sem()[rate["arm"]]
        assert rate["synthetic"] == pytest.approx(by_arm.mean()[rate["arm"]], abs=4 * error)
    assert next(s for s in report["scores"] if s["name"] == "calibration")["verdict"] == "good"
    assert "Table adverse_events" in api.get(f"/v1/models/{ref}/report?format=html").text

    assert api.delete(f"/v1/datasets/{study['tables']['rescue']['dataset']}").is_success
    without = body(api.get(f"/v1/models/{later}/report"))
    assert (without["tables"], without["omitted"][0]["code"]) == ([], "dataset_deleted")
    assert "'rescue'" in without["omitted"][0]["detail"]
    assert "tables" in without["omitted"][0]["parts"]
