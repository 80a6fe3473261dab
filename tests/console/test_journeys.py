"""From a file to a cohort, in headless Chromium."""

import io
import re
import subprocess

import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.client.support import ARM, DRUG, awkward_trial
from tests.console.steps import card, choose_file, press, tab_to
from tests.support.server import body

pytestmark = pytest.mark.slow


def test_from_upload_to_download_by_keyboard(page, embedded, api, tmp_path):
    page.goto(embedded.url)
    with page.expect_file_chooser() as chooser:
        tab_to(page, page.get_by_label("Data file"))
        page.keyboard.press("Space")
    awkward_trial().to_csv(file := tmp_path / "by keys.csv", index=False)
    chooser.value.set_files(file)
    expect(page.get_by_role("rowheader", name=ARM)).to_be_visible()
    for column, role in ((ARM, "treatment"), ("y", "outcome")):
        tab_to(page, page.get_by_label(f"Role of {column}", exact=True))
        page.keyboard.type(role)
    press(page, "Make the rest covariates")
    press(page, "Fit the model")
    expect(page.get_by_role("progressbar")).to_be_visible()
    page.reload()

    expect(page.get_by_role("heading", name="by-keys@1")).to_be_visible()
    (effect,) = api.effects("by-keys")
    assert effect["estimate"] == pytest.approx(2, abs=0.3)
    expect(card(page, "Effects").locator("td strong")).to_have_text(f"{effect['estimate']:.3g}")
    assert body(api.get("/v1/models/by-keys"))["study"]["covariates"] == ["age, years"]

    tab_to(page, page.get_by_label(re.compile("^Effect of")))
    page.keyboard.type("-0.75\n")
    expect(page.get_by_role("heading", name="by-keys-scenario@1")).to_be_visible()
    expect(card(page, "Effects").locator("td strong")).to_have_text("-0.75")

    tab_to(page, page.get_by_label(f"Set {ARM} to"))
    page.keyboard.type(DRUG[:2])
    with page.expect_download() as download:
        press(page, "Download")
    saved = download.value.path().read_bytes()
    rows = pd.read_csv(io.BytesIO(saved))
    assert (len(rows), set(rows[ARM])) == (1000, {DRUG})

    press(page, "Copy curl line")
    expect(page.get_by_text("Copied.")).to_be_visible()
    line = page.evaluate("navigator.clipboard.readText()")
    assert line.isprintable()
    subprocess.run(["sh", "-c", line], cwd=tmp_path, check=True)
    assert (tmp_path / download.value.suggested_filename).read_bytes() == saved
    assert page.locator("#injected").count() == 0


def test_a_dropped_file_with_visits_and_an_event(page, embedded, api):
    rows = api.get("/v1/benchmarks/survival-1/samples?n=300&seed=0&visits=2").text
    page.goto(embedded.url)
    dragged = page.evaluate_handle(
        """rows => {
            const dragged = new DataTransfer();
            dragged.items.add(new File([rows], "dropped.csv"));
            return dragged;
        }""",
        rows,
    )
    page.get_by_text("Drop a file here").dispatch_event("drop", {"dataTransfer": dragged})
    roles = {"id": "subject", "visit": "visit", "x": "treatment", "y": "event status"}
    for column, role in roles.items():
        page.get_by_label(f"Role of {column}", exact=True).select_option(label=role)
    press(page, "Fit the model")
    expect(page.get_by_role("alert").filter(has_text="means the event")).to_be_visible()
    page.get_by_label("Value of y that means the event").select_option("1")
    press(page, "Fit the model")

    page.get_by_label("Effect of 1 against 0").fill("0.8")
    study = body(api.get("/v1/models/dropped"))["study"]
    assert (study["subject"], study["visit"], study["event"]["status"]) == ("id", "visit", "y")
    real, made = pd.read_csv(io.StringIO(rows)), api.rows("dropped", n=4000)
    assert made["y"].mean() == pytest.approx(real["y"].mean(), abs=0.08)
    press(page, "Set the effect")
    expect(page.get_by_role("heading", name="dropped-scenario@1")).to_be_visible()
    effect = api.effects("dropped-scenario", measure="hazard_ratio")[-1]
    assert effect["estimate"] == pytest.approx(0.8, abs=0.03)


def test_faults_of_a_file_and_of_a_study_are_shown_in_place(page, embedded, api):
    page.goto(embedded.url)
    choose_file(page, "empty.csv", b"")
    explained = api.post("/v1/datasets", content=b"").json()["detail"]
    expect(card(page, "1. Data").get_by_role("alert")).to_have_text(explained)

    choose_file(page, "<b>.csv", awkward_trial().to_csv(index=False).encode())
    page.get_by_label(f"Role of {ARM}").select_option("treatment")
    page.get_by_label("Role of y", exact=True).select_option("outcome")
    page.get_by_label("Type of y", exact=True).select_option("binary")
    with page.expect_response("**/v1/fits") as refused:
        press(page, "Fit the model")
    alert = card(page, "3. Fit").get_by_role("alert")
    expect(alert).to_contain_text(refused.value.json()["errors"][0]["msg"])
    expect(alert).to_be_in_viewport()
    expect(page.locator("tr.faulty th")).to_have_text("y")
    expect(page.get_by_text("Read <b>.csv.")).to_be_visible()


def test_the_report_is_shown_with_its_styles_and_power_is_the_servers(page, embedded, api, ref):
    page.goto(f"{embedded.url}/#model={ref}")
    report = page.frame_locator("iframe").frame_locator("iframe")
    expect(report.get_by_role("heading", level=1)).to_contain_text(ref)
    expect(report.locator(".grid").first).to_have_css("display", "grid")
    expect(report.locator("figcaption", has_text=ARM).first).to_be_attached()
    assert report.locator("#injected").count() == 0
    with page.expect_download() as download:
        press(page, "Save the report")
    assert download.value.path().read_text() == api.get(f"/v1/models/{ref}/report?format=html").text

    page.get_by_label("Trial sizes").fill("6")
    with page.expect_response("**/power") as started:
        press(page, "Simulate trials")
    (point,) = api.job(started.value.json(), wait=170)["result"]["power"]
    expect(card(page, "Power").locator("tbody td").nth(1)).to_have_text(f"{point['power']:.1%}")
