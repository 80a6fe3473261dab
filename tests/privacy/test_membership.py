"""Tries to tell from a cohort who was in the data.

Each of many canaries has a rare level of its own and an extreme outcome, and is in the data by the
toss of a coin. Under epsilon, each guess is right with a chance of at most expit(epsilon), so one
fit stands for many trials.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from cohortsmith.model.deriving.changes import derive_model
from cohortsmith.model.private.deriving import with_private_past
from cohortsmith.privacy.mechanisms import Mechanisms
from cohortsmith.spec.derive import Changes
from tests.support.private import (
    ALL_PAIRS,
    DELTA,
    SOME_PAIRS,
    design,
    ignore,
    levels,
    sample,
)

EPSILON = 0.25
CANARIES = [f"rare{k}" for k in range(60)]
MEMBERS = np.random.default_rng(0).random(len(CANARIES)) < 0.5
GUESSES = 20  # at each end of the ranking
MOST_RIGHT = stats.binom.isf(1e-4, 2 * GUESSES, special.expit(EPSILON))


def with_canaries(name):
    case = design(name, 500)
    study, subject = case.study, case.study["subject"]
    ids = case.rows[subject].unique()
    canaries = [
        case.rows[case.rows[subject] == ids[k]].assign(
            **{subject: 10**6 + k, "group": level, case.response: case.extreme}
        )
        for k, level in enumerate(CANARIES)
        if MEMBERS[k]
    ]
    rows = pd.concat([case.rows.assign(group="common"), *canaries])
    if name == "indicator":
        rows = rows[rows.groupby(subject).e.cumsum() - rows.e == 0]
    added = {"covariates": ["group", *study["covariates"]]}
    return replace(
        case,
        rows=rows,
        study=study | added | ({"baseline": ["group"]} if "early_treatments" in study else {}),
        domain=case.domain | {"group": levels("common", *CANARIES, varies=False)},
    )


def right_guesses(model, case):
    """By how often each canary's level comes, and by how high its outcome is."""
    rows = sample(model, 10_000)
    by_level = rows.groupby("group")[case.response]
    clues = {"level": by_level.size(), "outcome": by_level.mean()}
    right = {}
    for name, clue in clues.items():
        ranked = MEMBERS[np.argsort(clue.reindex(CANARIES).fillna(-np.inf).to_numpy(), stable=True)]
        right[name] = (~ranked[:GUESSES]).sum() + ranked[-GUESSES:].sum()
    return right


@pytest.mark.parametrize(("name", "generator"), ALL_PAIRS)
def test_a_private_fit_hides_its_members(name, generator):
    case = with_canaries(name)
    assert max(right_guesses(case.fit(generator, epsilon=EPSILON), case).values()) <= MOST_RIGHT


@pytest.mark.parametrize(("name", "generator"), SOME_PAIRS)
def test_a_fit_with_too_little_noise_is_caught(name, generator):
    case = with_canaries(name)
    model = case.fit(generator, Mechanisms(10_000, DELTA), EPSILON)
    assert max(right_guesses(model, case).values()) > MOST_RIGHT


@pytest.mark.slow
def test_an_ordinary_fit_is_caught_and_a_private_g_hides_only_the_covariates():
    case = with_canaries("one time point")
    case = replace(case, study=case.study | {"outcomes": ["change"], "modifiers": []})
    ordinary = case.fit_ordinarily()
    assert right_guesses(ordinary, case)["level"] > MOST_RIGHT

    # No g could be more private than one that was fitted to nobody.
    nobody = case.rows.head(1).assign(**dict.fromkeys(case.study["treatments"]))
    past = replace(case, rows=nobody, reads_outcomes=False).fit("star", epsilon=10_000)
    changes = Changes(privacy=case.privacy())
    grafted, _ = derive_model(with_private_past(ordinary, past), changes, None, ignore)
    right = right_guesses(grafted, case)
    assert right["level"] <= MOST_RIGHT < right["outcome"]
