"""In a dose study, an outcome keeps only the bounds that its rows show."""

from math import inf

import numpy as np
import pytest
import torch

from cohortsmith.frengression.outcome.response import describe_response


def up_to(top, values):
    return values - values.max() + top


# How 400 values are drawn, and their true bounds.
OUTCOMES = {
    "weight": (lambda r: up_to(96, r.normal(0, 6, 400)).round(1), -inf, inf),
    "whole weight": (lambda r: up_to(99, r.normal(0, 6, 400)).round(), -inf, inf),
    "ratio": (lambda r: up_to(0.97, r.normal(0, 0.05, 400)).round(3), -inf, inf),
    "positive by chance": (lambda r: -up_to(-1, r.normal(0, 4, 400)).round(2), -inf, inf),
    "percentage": (lambda r: (100 * r.beta(8, 2, 400)).round(1), -inf, 100),
    "proportion": (lambda r: r.beta(1, 1, 400).round(4), 0, 1),
    "concentration": (lambda r: r.lognormal(0, 0.6, 400).round(3), 0, inf),
    "loss": (lambda r: -r.lognormal(0, 0.6, 400).round(3), -inf, 0),
    "count": (lambda r: 1.0 * r.negative_binomial(4, 0.25, 400), 0, inf),
    "scale with a ceiling": (lambda r: r.normal(60, 8, 400).round().clip(max=72), -inf, 72),
    "detection limit": (lambda r: r.normal(20, 3, 400).clip(min=14), 14, inf),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_bounds_are_found_where_they_are_true(name):
    draw, *truth = OUTCOMES[name]
    right = 0
    for seed in range(20):
        values = torch.from_numpy(draw(np.random.default_rng(seed)))
        scale = describe_response(values, torch.zeros(400, 1), discrete=False, dosed=True).scale
        # A bound of 0 that nobody reaches lies one step short of it.
        right += scale.limits.tolist() == pytest.approx(truth, abs=scale.grid.step + 1e-9)
    assert right >= 18
