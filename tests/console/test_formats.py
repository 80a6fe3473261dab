"""Each format that the console offers is saved whole, under its own suffix."""

from typing import get_args

import pytest
from playwright.sync_api import expect

from cohortsmith.spec.queries import TableFormat
from cohortsmith.tables.writing import WRITERS
from tests.console.steps import card
from tests.support import studies

pytestmark = pytest.mark.slow


def test_every_format_is_saved(page, embedded, api):
    rows = api.get("/v1/benchmarks/rct/samples?n=100&seed=0").text.replace("y\n", "long_outcome\n")
    study = {"treatments": ["x"], "outcomes": ["long_outcome"]}
    ref = api.fit(rows, "saved", study, training=studies.BRIEF)
    page.goto(f"{embedded.url}/#model={ref}")
    form = card(page, "Download a cohort")
    for format in get_args(TableFormat):
        form.get_by_label("Format").select_option(format)
        with page.expect_download() as download:
            form.get_by_role("button", name="Download").click()
        served = api.get(f"/v1/models/{ref}/samples?n=1000&seed=1&format={format}")
        assert download.value.suggested_filename == f"saved-1.{WRITERS[format].suffix}"
        assert download.value.path().read_bytes() == served.content
        expect(form.get_by_text("columns were renamed")).to_have_count(int(format == "xpt"))
