"""Keys, wrong addresses and broken connections."""

import subprocess

import pytest
from playwright.sync_api import expect

from tests.client.support import Proxy, awkward_trial, server_with_keys
from tests.console.steps import card, choose_file, press
from tests.support.operating import bearer
from tests.support.server import body, environment

pytestmark = pytest.mark.slow


def enter_key(page, key):
    expect(page.get_by_label("API key")).to_be_focused()
    page.keyboard.type(f"{key}\n")


def test_keys_are_asked_for_and_stay_out_of_the_curl_line(page, api, ref, tmp_path):
    with server_with_keys(tmp_path / "server") as server:
        curator, reader = server.keys["curator"], server.keys["reader"]
        archive = api.get(f"/v1/models/{ref}/archive").content
        body(
            server.api.post("/v1/models/m/versions", content=archive, headers=bearer(curator)), 201
        )
        page.goto(f"{server.url}/#models")
        enter_key(page, "wrong")
        expect(page.get_by_role("dialog")).to_contain_text("That key was refused")
        enter_key(page, reader)
        page.get_by_role("link", name="m", exact=True).click()
        expect(card(page, "Quality report").get_by_role("alert")).to_contain_text("reader key")
        with page.expect_download() as download:
            press(page, "Download")
        line = page.get_by_label("curl line").inner_text()
        assert reader not in line + page.url + page.content()
        subprocess.run(["sh", "-c", line], cwd=tmp_path, env=environment(key=reader), check=True)
        assert (tmp_path / "m-1.csv").read_bytes() == download.value.path().read_bytes()

        page.get_by_role("link", name="New model").click()
        press(page, "Key")
        enter_key(page, curator)
        choose_file(page, "idle.csv", awkward_trial().to_csv(index=False).encode())
        page.get_by_label("Role of <img").select_option("treatment")
        page.get_by_label("Role of y", exact=True).select_option("outcome")
        press(page, "Fit the model")
        expect(page.get_by_text("Waiting for a worker")).to_be_visible()
        press(page, "Cancel")
        expect(card(page, "Progress").get_by_role("alert")).to_have_text("The job was cancelled.")
        page.get_by_role("link", name="Back to the study").click()
        expect(page.get_by_label("Role of y", exact=True)).to_have_value("outcome")
    press(page, "Fit the model")
    expect(card(page, "3. Fit").get_by_role("alert")).to_contain_text("did not answer")


@pytest.mark.parametrize("address", ["model=<b>absent", "job=<b>absent"])
def test_a_wrong_address_is_explained(page, embedded, address):
    page.goto(f"{embedded.url}/#{address}")
    expect(page.get_by_role("main").get_by_role("alert")).to_contain_text("<b>absent")


def test_a_cut_or_refused_download_saves_nothing(page, embedded, ref, tmp_path):
    saved = []
    page.on("download", lambda download: saved.append(download))
    with Proxy(embedded.url) as proxy:
        page.goto(f"{proxy.url}/#model={ref}")
        alert = card(page, "Download a cohort").get_by_role("alert")
        for fault in ("cut", "trimmed"):
            page.get_by_label("Subjects", exact=True).fill("many")
            proxy.plan("/samples", None, fault)
            press(page, "Download")
            expect(alert).to_contain_text("`n`")
            page.get_by_label("Subjects", exact=True).fill("500")
            press(page, "Download")
            expect(alert).to_contain_text("cut off")
        proxy.plan("/samples", "cut")
        line = page.get_by_label("curl line").inner_text()
        assert subprocess.run(["sh", "-c", line], cwd=tmp_path).returncode != 0
    assert (saved, list(tmp_path.glob("*.csv"))) == ([], [])
