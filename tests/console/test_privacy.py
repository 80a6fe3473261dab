"""A custodian's way through the console."""

import pytest
from playwright.sync_api import expect

from cohortsmith.spec.privacy import STATEMENTS
from tests.client.support import ARM
from tests.console.steps import card, choose_file, press
from tests.privacy_service.support import budget, fresh_rows
from tests.support import studies
from tests.support.server import body

pytestmark = pytest.mark.slow


def declare(page, name, **typed):
    for what, text in typed.items():
        page.get_by_label(f"{what.capitalize()} of {name}", exact=True).fill(text)


def test_a_private_fit_takes_only_what_is_typed(page, embedded, api):
    rows = fresh_rows().rename(columns={"x": ARM}).replace({ARM: {0: "real-a", 1: "real-b"}})
    page.goto(embedded.url)
    choose_file(page, "typed.csv", rows.to_csv(index=False).encode())
    for column, role in ((ARM, "treatment"), ("y", "outcome"), ("z", "covariate")):
        page.get_by_label(f"Role of {column}", exact=True).select_option(role)
    page.get_by_label(f"Reference level of {ARM}").select_option("real-b")
    assert "real-a" in page.locator("main").inner_text()

    page.get_by_label("Make it differentially private").check()
    expect(page.get_by_text("This file has no budget")).to_be_visible()
    assert "real-a" not in page.locator("main").inner_text()
    boxes = page.locator(".domain :is(input:not([type=checkbox]), select)")
    assert (
        boxes.evaluate_all("all => all.map(box => box.value || box.placeholder || '')") == [""] * 15
    )

    page.get_by_label("Epsilon", exact=True).fill("2")
    declare(page, ARM, levels='["real-a", "b, c"]')
    declare(page, "z", minimum="-4", maximum="4", decimals="1")
    press(page, "Fit the model")
    expect(page.locator(".domain tr.faulty th")).to_have_text("y")

    declare(page, "y", minimum="-6", maximum="7")
    page.get_by_text("Budget and charges").click()
    page.get_by_label("Budget epsilon").fill("1.5")
    page.get_by_label("Budget delta").fill("1e-6")
    page.keyboard.press("Enter")
    expect(page.get_by_text("may have ε up to 1.5")).to_be_visible()
    press(page, "Fit the model")
    expect(page.get_by_role("alert").filter(has_text="has 1.5 left")).to_be_visible()
    page.get_by_label("Epsilon", exact=True).fill("1.5")
    with page.expect_response("**/v1/fits") as queued:
        press(page, "Fit the model")
    order = queued.value.json()["request"]
    assert order["privacy"]["domain"] == {
        "z": {"min": -4, "max": 4, "decimals": 1},
        ARM: {"levels": ["real-a", "b, c"]},
        "y": {"min": -6, "max": 7},
    }
    assert "real-b" not in str(order)

    expect(page.get_by_text("differentially private for each row")).to_be_visible()
    assert body(api.get("/v1/models/typed"))["draft"]
    press(page, "Publish to guests")
    expect(page.get_by_text("Guests can now see this version")).to_be_visible()
    assert not body(api.get("/v1/models/typed"))["draft"]
    expect(page.locator(".facts")).to_contain_text("ε = 1.5")
    expect(page.locator(".facts")).not_to_contain_text("Subjects fitted")
    expect(card(page, "Effects").locator("tbody td").last).to_have_text("none")
    report = page.frame_locator("iframe").frame_locator("iframe")
    expect(report.get_by_text("This report is not private")).to_be_visible()
    assert page.locator("#injected").count() == 0


def test_private_covariates_are_derived_and_their_limit_is_shown(page, embedded, api):
    dataset = api.upload(fresh_rows())
    api.finish(api.start_fit(dataset, "partly", studies.TINY, training=studies.BRIEF))
    page.goto(f"{embedded.url}/#model=partly")
    expect(page.get_by_text(STATEMENTS["none"])).to_be_visible()
    page.get_by_text("Declare the domain and epsilon").click()
    page.get_by_label("Epsilon", exact=True).fill("0.5")
    page.get_by_label("Generator").select_option("star")
    declare(page, "x", levels="0, 1")
    declare(page, "z", minimum="-4", maximum="4")
    press(page, "Replace the covariates")

    expect(page.locator(".warning", has_text=STATEMENTS["covariates_only"])).to_be_visible()
    privacy = body(api.get("/v1/models/partly-private"))["privacy"]
    assert (privacy["generator"], privacy["domain"]["x"]["levels"]) == ("star", [0, 1])
    assert budget(api, dataset)["spent"] == pytest.approx(0.5)
