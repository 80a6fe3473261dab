"""The console takes all the tables of a trial."""

import zipfile

import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.console.steps import card, choose_file, press
from tests.support.linked import trial_files, trial_tables

pytestmark = pytest.mark.slow

MARKUP = "<b id=injected>onset"


def choose_files(page, tables):
    files = [
        {"name": f"{name}.csv", "mimeType": "text/csv", "buffer": rows.to_csv(index=False).encode()}
        for name, rows in tables.items()
    ]
    page.get_by_label("Data file").set_input_files(files)


def downloaded(page):
    with page.expect_download() as download:
        press(page, "Download")
    return download.value


def test_from_four_files_to_a_zip_with_a_chosen_effect(page, embedded, api):
    tables = trial_tables(api, 120)
    tables["adverse_events"] = tables["adverse_events"].rename(columns={"onset_day": MARKUP})
    page.goto(embedded.url)
    choose_files(page, dict(sorted(tables.items())))
    expect(page.get_by_label("Role of arm", exact=True)).to_have_value("treatment")
    expect(page.get_by_label("Outcomes, one on each line")).to_have_value("SYMPTOMS")
    expect(card(page, "Tables")).to_contain_text("a row for each subject, visit and parameter")
    events = page.get_by_role("group", name="Table adverse_events")
    events.locator("summary").click()
    events.get_by_label("Time of occurrence").select_option(MARKUP)
    press(page, "Fit the model")

    expect(card(page, "Effects").get_by_role("table")).to_contain_text("SYMPTOMS")
    assert (
        api.get("/v1/models/subjects").json()["study"]["tables"]["adverse_events"]["occurs"]
        == MARKUP
    )
    page.get_by_label("Trial sizes").fill("60")
    press(page, "Simulate trials")
    expect(card(page, "Power").get_by_role("table")).to_contain_text("%")
    page.get_by_label("Effect of Drug against Placebo").fill("-4")
    press(page, "Set the effect")
    expect(page.get_by_role("heading", level=1)).to_contain_text("subjects-scenario@")
    expect(card(page, "Effects").get_by_role("row").last).to_contain_text("-4")

    with zipfile.ZipFile(downloaded(page).path()) as archive:
        made = {name: pd.read_csv(archive.open(f"{name}.csv")) for name in tables}
    assert {name: list(made[name]) for name in made} == {
        name: list(tables[name]) for name in tables
    }
    page.get_by_label("Table", exact=True).select_option("rescue")
    pd.testing.assert_frame_equal(pd.read_csv(downloaded(page).path()), made["rescue"])
    assert page.locator("#injected").count() == 0


def test_an_unclear_treatment_and_an_unreadable_file_are_named(page, embedded, api):
    tables = {name: rows.drop(columns="arm") for name, rows in trial_tables(api, 60).items()}
    tables["subjects"] = tables["subjects"].rename(columns={"dose_mg": "given"})
    page.goto(embedded.url)
    choose_files(page, tables | {"notes": pd.DataFrame()})
    expect(page.get_by_role("alert").first).to_contain_text("notes.csv: ")
    choose_files(page, tables)
    expect(page.get_by_text("No study is suggested")).to_contain_text("'given'")
    page.get_by_label("Role of given", exact=True).select_option("treatment")
    press(page, "Suggest the rest")
    expect(page.get_by_label("Outcomes, one on each line")).to_have_value("SYMPTOMS")


def test_one_stacked_file_comes_back_with_every_parameter(page, embedded, api):
    page.goto(embedded.url)
    choose_file(page, "stacked.csv", trial_files(api, 80, "csv")["assessments.csv"])
    expect(page.get_by_label("Role of measure", exact=True)).to_have_value("by")
    page.get_by_label("Role of visit_name", exact=True).select_option("")
    press(page, "Fit the model")
    expect(card(page, "Effects").get_by_role("table")).to_contain_text("SYMPTOMS")
    rows = pd.read_csv(downloaded(page).path())
    assert (rows["measure"].nunique(), "visit_name" in rows) == (8, False)
