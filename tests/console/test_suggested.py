"""The console starts from a suggestion, and shows a version's rules."""

import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.console.steps import card, choose_file, press
from tests.support.suggesting import subject_table

pytestmark = pytest.mark.slow

MARKUP = "<b id=injected>group"


def role(page, name):
    return page.get_by_label(f"Role of {name}", exact=True)


def test_from_a_suggestion_to_a_whole_table_with_no_outcome(page, embedded):
    table = subject_table().rename(columns={"AGEGR1N": MARKUP})
    page.goto(embedded.url)
    choose_file(page, "subjects.csv", table.to_csv(index=False).encode())
    expect(role(page, "TRT01P")).to_have_value("treatment")
    expect(role(page, "ARM")).to_have_value("other")
    expect(page.get_by_text("they restate the treatment")).to_be_visible()
    press(page, "Make the rest covariates")
    expect(role(page, "MARKER")).to_have_value("covariate")
    expect(role(page, "LASTDT")).to_have_value("other")
    page.get_by_text("Rules between columns").click()
    page.get_by_label("Declared rules").fill("TRTSDT <= LASTDT\n")
    press(page, "Fit the model")

    expect(card(page, "Rules")).to_contain_text("order, declared")
    expect(card(page, "Rules")).to_contain_text(MARKUP)
    expect(card(page, "Effects")).to_contain_text("no outcome")
    page.get_by_label("Set TRT01P to").select_option("Drug")
    with page.expect_download() as download:
        press(page, "Download")
    rows = pd.read_csv(download.value.path())
    assert (list(rows), set(rows["ARM"])) == (list(table), {"Drug"})
    assert page.locator("#injected").count() == 0


def test_an_unclear_treatment_is_asked_for_and_a_private_fit_takes_no_suggestion(page, embedded):
    table = subject_table().drop(columns=["ARM", "TRT01P"]).rename(columns={"TRT01PN": "given"})
    page.goto(embedded.url)
    choose_file(page, "unclear.csv", table.to_csv(index=False).encode())
    expect(page.get_by_text("No study is suggested")).to_contain_text("'given'")
    role(page, "given").select_option("treatment")
    press(page, "Suggest the rest")
    expect(role(page, "AGE")).to_have_value("covariate")

    page.get_by_label("Make it differentially private").check()
    expect(role(page, "AGE")).to_have_value("")
    expect(role(page, "given")).to_have_value("treatment")
    expect(page.get_by_text("Why these roles")).to_be_hidden()
    page.get_by_label("Make it differentially private").uncheck()
    expect(role(page, "AGE")).to_have_value("covariate")
