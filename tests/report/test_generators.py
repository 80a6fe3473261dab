"""The report tells a perfect generator from a bad one and from a leaky one."""

import numpy as np
import pytest
from lifelines import AalenJohansenFitter

from cohortsmith.analysis.report.comparison import compare
from cohortsmith.analysis.report.subjects import Subjects
from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import CohortLayout, EventLayout

NAMES = {"a": "covariate", "b": "covariate", "x": "treatment", "y": "outcome"}
ARMS = {"type": "binary", "levels": [0, 1], "codes": [0, 1]}
LAYOUT = CohortLayout(
    fields=[
        CohortField(
            name=name, role=role, dtype="float64", **ARMS if name == "x" else {"type": "continuous"}
        )
        for name, role in NAMES.items()
    ],
    covariates=["a", "b"],
    baseline=["a", "b"],
    treatments=["x"],
    outcomes=["y"],
    measured=[[True]],
)


def draw(n, seed):
    a, b, x, y = np.random.default_rng(seed).normal(size=(4, n))
    x = 1.0 * (x + a / 2 > 0)
    return np.column_stack([a, a + b / 2, x, x + a + y / 2])


def subjects(table):
    return Subjects(dict(zip(NAMES, table.T[..., None], strict=True)), np.zeros(len(table)))


REAL = draw(400, 0)


def judge(table):
    scores = {s.name: s for s in compare(LAYOUT, subjects(REAL), subjects(table)).scores}
    print({name: (round(s.synthetic, 3), round(s.real, 3)) for name, s in scores.items()})
    return scores, {name for name, score in scores.items() if score.verdict == "flagged"}


def test_fresh_rows_from_the_same_source_are_not_flagged():
    scores, flagged = judge(draw(2000, 1))
    assert not flagged
    assert all(score.real_seen_in_training for score in scores.values())


@pytest.mark.slow
def test_shuffled_columns_are_flagged():
    random = np.random.default_rng(1)
    _, flagged = judge(random.permuted(np.tile(REAL, (5, 1)), axis=0))
    assert flagged == {"correlations", "detection_boosted_trees"}


def test_a_shifted_column_is_flagged_and_named():
    scores, flagged = judge(draw(2000, 1) + np.array([0, 1, 0, 0]))
    assert {"distributions", "detection_logistic"} <= flagged
    assert scores["distributions"].reading.endswith("in 'b'.")


def test_copied_rows_are_flagged():
    scores, flagged = judge(REAL[::-1])
    assert flagged == {"exact_copies", "closest_record", "near_copies"}
    assert (scores["exact_copies"].synthetic, scores["exact_copies"].real) == (1, 0)


@pytest.mark.slow
def test_a_few_copies_among_fresh_rows_are_flagged():
    assert "exact_copies" in judge(np.vstack([draw(1990, 1), REAL[:10]]))[1]


@pytest.mark.slow
def test_copies_disguised_by_noise_are_flagged():
    noise = np.random.default_rng(1).normal(size=REAL.shape) * [0.01, 0.01, 0, 0.01]
    assert judge(REAL + noise)[1] == {"closest_record", "near_copies"}


def test_risk_among_competing_events_is_that_of_lifelines():
    random, table = np.random.default_rng(0), draw(300, 0)
    end, status = random.exponential(size=300), random.integers(0, 3, 300)
    ending = [
        CohortField(
            name="s",
            role="status",
            type="categorical",
            dtype="int64",
            levels=[1, 2, 0],
            codes=[0, 1, 2],
        ),
        CohortField(name="t", role="time", type="continuous", dtype="float64"),
    ]
    event = EventLayout(status="s", time="t", causes=2, horizon=2)
    layout = CohortLayout(**dict(LAYOUT) | {"fields": LAYOUT.fields + ending, "event": event})
    group = Subjects(subjects(table).values | {"s": 1.0 * status[:, None], "t": end[:, None]}, end)
    (found,) = compare(layout, None, group).cumulative_incidence
    controls = table[:, 2] == 0
    fitter = AalenJohansenFitter(calculate_variance=False)
    fitter.fit(end[controls], (status[controls] + 1) % 3, event_of_interest=1)
    expected = fitter.cumulative_density_.iloc[:, 0].asof(found.times)
    assert found.curves[0].values == pytest.approx(expected.tolist(), abs=1e-5)


def test_chance_coincidences_of_rounded_rows_are_not_copies():
    real, made = (subjects(table.round(1)) for table in (REAL[:60], draw(4000, 1)))
    (score,) = (s for s in compare(LAYOUT, real, made).scores if s.name == "exact_copies")
    assert score.synthetic > 0
    assert score.verdict == "good"
