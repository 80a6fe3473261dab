"""The console and the API docs behind the documented portal."""

import pytest
from playwright.sync_api import expect

from tests.console.conftest import PATIENCE_MS
from tests.console.steps import card, press
from tests.support.operating import bearer, new_key, start_brief_fit
from tests.support.portal import PASSWORD, PERSON, SETTINGS, portal_before
from tests.support.server import Server, body

pytestmark = pytest.mark.slow


def test_a_person_signs_in_and_uses_a_model_under_the_prefix(browser, tmp_path):
    signed_in = {"username": PERSON, "password": PASSWORD}
    with (
        Server(tmp_path, **SETTINGS) as server,
        portal_before(server.url) as portal,
        browser.new_context(ignore_https_errors=True, http_credentials=signed_in) as context,
    ):
        server.api.finish(start_brief_fit(server.api, "m"))
        key, asked = new_key(server, "curator"), []
        context.set_default_timeout(PATIENCE_MS)
        context.on("request", lambda request: asked.append(request.url))
        page = context.new_page()
        page.goto(f"{portal.url}#models")
        page.get_by_label("API key").fill(key)
        page.keyboard.press("Enter")
        page.get_by_role("link", name="m", exact=True).click()
        report = card(page, "Quality report").frame_locator("iframe").frame_locator("iframe")
        expect(report.get_by_role("heading").first).to_be_visible()
        with page.expect_download():
            press(page, "Download")
        assert f"{portal.url}/v1/models/m@1/samples" in page.get_by_label("curl line").inner_text()
        (entry, *_) = body(server.api.get("/v1/audit?action=sample", headers=bearer(key)))["items"]
        assert entry["person"] == PERSON

        page.route(
            "**/v1/models?*", lambda route: route.fulfill(status=302, headers={"Location": "/in"})
        )
        page.get_by_role("link", name="Models").click()
        expect(page.get_by_text("sign in again")).to_be_visible()

        page.get_by_role("link", name="API").click()
        page.get_by_text("/healthz", exact=True).click()
        page.get_by_role("button", name="Try it out").click()
        with page.expect_response(f"{portal.url}/healthz") as answer:
            page.get_by_role("button", name="Execute").click()
        assert answer.value.ok
    assert [u for u in asked if u.startswith("https:") and not u.startswith(portal.url)] == []
