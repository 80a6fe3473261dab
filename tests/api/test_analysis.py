import io

import pandas as pd
import pytest

from tests.support import studies
from tests.support.server import body, problem


@pytest.mark.slow
def test_the_default_contrast_is_each_arm_against_the_reference(fitted):
    got = body(fitted.get("/v1/models/clinic/effects?outcomes=cured"))
    assert got == body(fitted.post("/v1/models/clinic/effects?outcomes=cured"))
    assert got["effects"][0]["outcome_level"] == "yes"
    assert got["model"] == "clinic@1"
    assert "missing_outcomes" in [warning["code"] for warning in got["warnings"]]
    assert [(e["treated"], e["control"], e["time"]) for e in got["effects"]] == [
        ({"arm": "high"}, {"arm": "placebo"}, None),
        ({"arm": "low"}, {"arm": "placebo"}, None),
    ]


@pytest.mark.slow
def test_an_effect_is_the_difference_of_its_margins_and_level_widens_it(fitted):
    placebo, high, _ = fitted.margins("clinic", outcomes=["severity"], quantiles=[0.01, 0.99])
    usual, wide = (
        fitted.effects("clinic", treated={"arm": "high"}, outcomes=["severity"], level=p)[0]
        for p in (0.95, 0.99)
    )
    assert usual["estimate"] == pytest.approx(high["mean"] - placebo["mean"])
    assert wide["interval"][0] < usual["interval"][0] < usual["interval"][1] < wide["interval"][1]
    assert list(high["probabilities"]) == studies.SEVERITIES
    assert high["quantiles"] == {"0.01": "none", "0.99": "severe"}


@pytest.mark.slow
def test_a_subgroup_that_is_no_modifier_earns_a_warning(fitted):
    def codes(given):
        answer = fitted.get(
            "/v1/models/clinic/effects", params={"outcomes": "cured", "given": given}
        )
        return {warning["code"] for warning in body(answer)["warnings"]}

    assert codes("packs > 0") - codes("sex == 'M'") == {"subgroup_not_modifier"}


@pytest.mark.slow
def test_a_dose_has_a_default_curve_which_comes_as_a_table_too(fitted):
    margins = fitted.margins("curved", quantiles=[0.5])
    response = fitted.post(
        "/v1/models/curved/margins", json={"quantiles": [0.5]}, headers={"Accept": "text/csv"}
    )
    table = pd.read_csv(io.StringIO(response.text))
    assert len(table) == 9
    assert list(table["do.x"]) == pytest.approx([margin["do"]["x"] for margin in margins])
    assert list(table["quantiles.0.5"]) == pytest.approx([m["quantiles"]["0.5"] for m in margins])
    assert table["mean"].is_monotonic_increasing
    assert not table["extrapolated"].any()


@pytest.mark.parametrize(
    ("path", "fields", "words"),
    [
        ("brief-combination/effects", {}, "`treated`"),
        ("brief-curved/effects", {"treated": {"x": 1}}, "`control`"),
        ("brief-clinic/effects", {"measure": "hazard_ratio"}, "time-to-event"),
        ("brief-clinic/effects", {"measure": "odds_ratio"}, "'change' is not"),
        (
            "brief-clinic/effects",
            {"measure": "ratio", "outcomes": ["change"]},
            "no meaningful ratio",
        ),
        ("brief-clinic/effects", {"measure": "quantile_difference"}, "`quantiles`"),
        ("brief-clinic/effects", {"level": 1}, "less than"),
        ("brief-clinic/margins", {"times": [1]}, "one time point"),
        ("brief-clinic/margins", {"outcomes": ["age"]}, "not an outcome"),
        ("brief-clinic/margins", {"given": "age < 0"}, "Widen"),
    ],
)
def test_what_cannot_be_answered_is_refused(briefly_fitted, path, fields, words):
    assert words in problem(briefly_fitted.post(f"/v1/models/{path}", json=fields), 422)["detail"]
