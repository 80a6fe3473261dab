import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.client.support import STUDY, awkward_trial
from tests.support import studies

PATIENCE_MS = 150_000


@pytest.fixture(scope="package")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not installed")
    expect.set_options(timeout=PATIENCE_MS)
    # Playwright keeps an event loop running in this thread, so it must not outlive these tests.
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=chromium, args=["--disable-gpu", "--disable-quic"]
        )


@pytest.fixture
def page(browser):
    """Fails the test on an uncaught error, or on anything that the page's policy had to block."""
    context = browser.new_context(permissions=["clipboard-read", "clipboard-write"])
    context.set_default_timeout(PATIENCE_MS)
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    yield page
    context.close()
    assert not faults


@pytest.fixture(scope="session")
def ref(api):
    return api.fit(awkward_trial(), "shown", STUDY, training=studies.BRIEF)
