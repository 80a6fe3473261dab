"""What margins and effects report is true of the rows, and near the truth of the simulation."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import logit

from tests.support import studies
from tests.support.server import body

SIGMAS = 4.5
QUANTILES = [0.1, 0.5, 0.9]

CASES = {
    "an arm": ("clinic", {"arm": "high"}, {}),
    "the reference arm": ("clinic", {"arm": "placebo"}, {}),
    "no intervention": ("clinic", {}, {}),
    "given": ("clinic", {"arm": "low"}, {"given": "packs > 0 and (missing(weight) or age < 60)"}),
    "at both modifiers": ("clinic", {"arm": "high"}, {"at": {"sex": "M", "age": 70}}),
    "at the later modifier": (
        "clinic",
        {"arm": "low"},
        {"at": {"age": 40}, "given": "site != 'north'"},
    ),
    "a dose and an arm": ("combination", {"dose": 1.25, "diet": True}, {}),
    "a dose beyond the data": ("combination", {"dose": 6, "diet": False}, {}),
    "one of two treatments": ("combination", {"dose": 3}, {}),
    "rules": (
        "combination",
        {"dose": {"rule": "1 + 2 * expit(z1)"}, "diet": {"rule": "z2 > 0"}},
        {},
    ),
    "pre_anm": ("curved", {"x": 1.5}, {}),
    "pre_anm beyond the data": ("curved", {"x": 3}, {}),
    "pre_anm, given": ("curved", {"x": 0.5}, {"given": "z0 > 0"}),
    "pre_anm at a modifier": ("curved-by-z1", {"x": 1}, {"at": {"z1": 1}}),
}


def numbers(api, ref, **fields):
    rows = api.rows(ref, censoring=False, n=40_000 if ref == "curved-by-z1" else 120_000, **fields)
    return studies.as_numbers(rows) if ref.endswith("clinic") else rows


def assert_rows_bear_out_margins(api, ref, do, who):
    rows = numbers(api, ref, do=do, **who)
    margins = api.margins(ref, do=[do], quantiles=QUANTILES, **who)
    assert [m["outcome"] for m in margins] == body(api.get(f"/v1/models/{ref}"))["study"][
        "outcomes"
    ]
    for margin in margins:
        values = rows[margin["outcome"]]
        assert margin["mc_error"] < 0.02 * values.std()
        assert abs(values.mean() - margin["mean"]) < SIGMAS * np.hypot(
            values.sem(), margin["mc_error"]
        )
        if margin["probabilities"]:
            shares = values.value_counts(normalize=True).sort_index()
            assert list(shares) == pytest.approx(list(margin["probabilities"].values()), abs=0.01)
            continue
        for p in QUANTILES:
            quantile = margin["quantiles"][str(p)]
            assert (values < quantile).mean() - 0.015 < p < (values <= quantile).mean() + 0.015


@pytest.mark.slow
@pytest.mark.parametrize(("ref", "do", "who"), CASES.values(), ids=CASES)
def test_rows_bear_out_margins(fitted, ref, do, who):
    assert_rows_bear_out_margins(fitted, ref, do, who)


@pytest.mark.parametrize("case", ["at both modifiers", "rules", "pre_anm"])
def test_rows_bear_out_margins_however_brief_the_fit(briefly_fitted, case):
    ref, do, who = CASES[case]
    assert_rows_bear_out_margins(briefly_fitted, f"brief-{ref}", do, who)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ref", "treated", "control"),
    [
        ("clinic", {"arm": "high"}, {"arm": "placebo"}),
        ("combination", {"dose": 3, "diet": True}, {"dose": 1, "diet": False}),
        ("curved", {"x": 2}, {"x": 0.5}),
    ],
)
def test_potential_outcomes_bear_out_effects(fitted, ref, treated, control):
    rows = numbers(fitted, ref, do=treated), numbers(fitted, ref, do=control)
    for effect in fitted.effects(ref, treated=treated, control=control):
        gain = rows[0][effect["outcome"]] - rows[1][effect["outcome"]]
        assert abs(gain.mean() - effect["estimate"]) < SIGMAS * np.hypot(
            gain.sem(), effect["mc_error"]
        )


@pytest.mark.slow
def test_rows_bear_out_the_other_measures(fitted):
    high, placebo = (numbers(fitted, "clinic", do={"arm": arm}) for arm in ("high", "placebo"))

    def estimate(outcome, measure, **rest):
        (effect,) = fitted.effects(
            "clinic", treated={"arm": "high"}, outcomes=[outcome], measure=measure, **rest
        )
        assert effect["interval"][0] < effect["estimate"] < effect["interval"][1]
        return effect["estimate"]

    assert estimate("visits", "ratio") == pytest.approx(
        high.visits.mean() / placebo.visits.mean(), rel=0.01
    )
    log_odds = logit(high.cured.mean()) - logit(placebo.cured.mean())
    assert np.log(estimate("cured", "odds_ratio")) == pytest.approx(log_odds, abs=0.03)
    shift = high.change.quantile(0.25) - placebo.change.quantile(0.25)
    assert estimate("change", "quantile_difference", quantiles=[0.25]) == pytest.approx(
        shift, abs=0.05
    )


def assert_near_truth(effect, truth):
    """Within the 99.9% interval, which must itself be narrow enough to show an effect."""
    low, high = effect["interval"]
    assert low < truth < high, (effect, truth)
    assert high - low < 2.5 * abs(truth), (effect, truth)


@pytest.mark.slow
def test_every_kind_of_outcome_recovers_its_truth_despite_confounding(fitted, clinic_data):
    high, placebo = (
        studies.as_numbers(studies.clinic(400_000, 1, arm)) for arm in ("high", "placebo")
    )
    naive = studies.as_numbers(clinic_data).groupby("arm").mean(numeric_only=True)
    for effect in fitted.effects("clinic", treated={"arm": "high"}, level=0.999):
        name = effect["outcome"]
        truth = high[name].mean() - placebo[name].mean()
        assert_near_truth(effect, truth)
        assert (
            abs(effect["estimate"] - truth)
            < abs(naive[name]["high"] - naive[name]["placebo"] - truth) / 2
        )


@pytest.mark.slow
@pytest.mark.parametrize(("sex", "truth"), [("F", -2), ("M", -4)])
def test_a_modifier_changes_the_effect(fitted, sex, truth):
    (effect,) = fitted.effects(
        "clinic", treated={"arm": "high"}, at={"sex": sex}, outcomes=["change"]
    )
    assert effect["estimate"] == pytest.approx(truth, abs=0.4)


@pytest.mark.slow
def test_a_curved_dose_response_with_an_interaction_is_recovered(fitted):
    grid = [{"dose": dose, "diet": diet} for dose in (0.5, 1.5, 2.5, 3.5) for diet in (False, True)]
    for margin in fitted.margins("combination", do=grid, outcomes=["y"]):
        dose, diet = margin["do"]["dose"], margin["do"]["diet"]
        assert margin["mean"] == pytest.approx(np.sin(dose) + dose * (1 + diet) / 2, abs=0.15)


@pytest.mark.slow
def test_pre_anm_recovers_the_median_and_marks_extrapolation(fitted):
    inside, outside = fitted.margins("curved", do=[{"x": 1}, {"x": 2.5}], quantiles=[0.5])
    assert inside["quantiles"]["0.5"] == pytest.approx(1 + 1 / 6, abs=0.15)
    assert outside["quantiles"]["0.5"] == pytest.approx(2.5 + 2.5**3 / 6, rel=0.15)
    assert (inside["extrapolated"], outside["extrapolated"], outside["interval"]) == (
        False,
        True,
        None,
    )


@pytest.mark.slow
def test_samples_are_confounded_only_by_what_they_show(fitted):
    arms = ["placebo", "low", "high"]
    rows = numbers(fitted, "clinic", extras=["propensity"])
    for arm, margin in zip(
        arms,
        fitted.margins("clinic", do=[{"arm": a} for a in arms], outcomes=["change"]),
        strict=True,
    ):
        own = rows[rows.arm == arm]
        weighted = sm.WLS(own.change, np.ones(len(own)), 1 / own[f"propensity_{arm}"]).fit(
            cov_type="HC0"
        )
        assert abs(weighted.params.iloc[0] - margin["mean"]) < SIGMAS * weighted.bse.iloc[0]
    assert abs(own.change.mean() - margin["mean"]) > 0.5


@pytest.mark.slow
def test_missing_outcomes_are_reproduced_in_rows_but_not_in_margins(fitted):
    """Frail patients' outcomes go missing, so those that are seen are too low."""
    seen = fitted.rows("clinic", n=60_000, do={"arm": "placebo"}).change
    (margin,) = fitted.margins("clinic", do={"arm": "placebo"}, outcomes=["change"])
    assert margin["mean"] == pytest.approx(
        studies.clinic(400_000, 1, "placebo").change.mean(), abs=0.2
    )
    assert seen.mean() < margin["mean"] - 0.1


@pytest.mark.slow
def test_fixing_a_later_modifier_conditions_the_earlier_one(fitted):
    truth = studies.clinic(400_000, 1).query("age == 72").sex.eq("M").mean()
    rows = fitted.rows("clinic", n=20_000, at={"age": 72})
    assert set(rows.age) == {72}
    assert rows.sex.eq("M").mean() == pytest.approx(truth, abs=0.08)
