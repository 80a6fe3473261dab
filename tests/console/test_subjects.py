"""The effect on the treated, and predictions for a file of one's own."""

import pytest
from playwright.sync_api import expect

from bench.transport import people
from tests.console.steps import card
from tests.subjects.support import ask
from tests.support import studies

pytestmark = pytest.mark.slow


def test_particular_people(page, embedded, api):
    study = {"treatments": ["x"], "outcomes": ["y"], "covariates": ["age"], "modifiers": ["age"]}
    ref = api.fit(people(500, 0).write_csv(), "particular", study, training=studies.BRIEF)
    page.goto(f"{embedded.url}/#model={ref}")

    def shows(region, **asked):
        expect(region.locator("td strong")).to_have_text(
            f"{api.effects(ref, **asked)[0]['estimate']:.3g}"
        )

    effects, own = card(page, "Effects"), card(page, "Your own patients")
    shows(effects)
    effects.get_by_label("Among").select_option("1")
    effects.get_by_role("button", name="Compare").click()
    shows(effects, among={"x": 1})

    mine = people(40, 1, shift=1).write_csv()
    file = {"name": "mine.csv", "mimeType": "text/csv", "buffer": mine.encode()}
    own.get_by_label("Baseline covariates").set_input_files(file)
    with page.expect_download() as download:
        own.get_by_role("button", name="Predict").click()
    assert download.value.path().read_bytes() == ask(api, ref, mine.encode()).content
    shows(own, subjects=api.upload(mine)["id"])
