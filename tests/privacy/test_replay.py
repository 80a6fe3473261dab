"""With the same noisy answers, one more subject in the file may change nothing that is released."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from cohortsmith.model.storage.archive import pack
from cohortsmith.privacy import gradients, tables
from cohortsmith.privacy.mechanisms import Budget
from tests.privacy.hostile import FORMATS, LEAK_IF_TYPED, hostile_pairs, known_pair
from tests.privacy.recording import Recording, Replaying
from tests.support.private import ALL_PAIRS, SOME_PAIRS, design


def with_awkward_subject(case, kind):
    """It comes first, so that every other row moves. It has far more rows than there are visits."""
    study, rows = case.study, case.rows
    times = np.repeat([*study["visits"], 10**6], 3) if "visit" in study else [0] * 3
    added = rows.iloc[[0] * len(times)].astype(object).reset_index(drop=True)
    added[study["subject"]] = "awkward" if kind == "unreadable" else 10**6
    if "visit" in study:
        added[study["visit"]] = times
    for position, (name, domain) in enumerate(case.domain.items()):
        if name not in added or name in study.get("event", {}).values():
            continue
        if "levels" in domain:
            added[name] = "unseen" if kind == "unreadable" else domain["levels"][-1]
        elif kind == "extreme" or name == case.response:
            added[name] = 1e30 * (-1) ** position
        elif name not in study["treatments"]:
            added[name] = ["<0.1", None, -1e30] * (len(added) // 3)
    if event := study.get("event"):
        added[event["status"]] = case.domain[event["status"]]["levels"][0]
        added.loc[len(added) - 1, event["status"]] = event["value"]
        if "time" in event:
            added[event["time"]] = case.domain[event["time"]]["max"]
    return replace(case, rows=pd.concat([added, rows]))


def audit(name, generator, recording, stored, kind):
    return replay(with_awkward_subject(design(name), kind), generator, recording, stored)


def replay(neighbour, generator, recording, stored):
    replaying = Replaying(recording)
    again = pack(neighbour.fit(generator, replaying))
    shares = []
    for before, after in zip(recording.calls, replaying.calls, strict=True):
        norm = 2 if before.kind == "gaussian" else torch.inf
        shares.append(float((after.given - before.given).double().norm(norm)) / before.sensitivity)
    assert max(shares) <= 1, "an input moved by more than its sensitivity"
    assert again == stored, "the release differs"
    return shares


@pytest.mark.parametrize(("name", "generator"), ALL_PAIRS)
@pytest.mark.parametrize("kind", ["extreme", "unreadable"])
def test_one_more_subject_stays_within_every_sensitivity(recorded, name, generator, kind):
    shares = audit(name, generator, *recorded(name, generator), kind)
    # Unreadable cells count as missing, which most mechanisms pass over.
    assert np.mean(np.array(shares) > 0) > (0.25 if kind == "extreme" else 0), "it was not read"


def replay_pair(without, neighbour):
    recording = Recording()
    replay(neighbour, "neural", recording, pack(without.fit("neural", recording)))


@pytest.mark.slow
@pytest.mark.parametrize("format", FORMATS)
def test_a_hostile_subject_stays_within_every_sensitivity_in_every_format(format):
    replay_pair(*next(hostile_pairs(format, range(100, 120))))


@pytest.mark.slow
@pytest.mark.parametrize("name", LEAK_IF_TYPED)
def test_the_audit_catches_cells_that_are_typed_by_their_column(name):
    replay_pair(*(pair := known_pair(name, 300)))
    with pytest.raises(AssertionError, match=r"the rows chose|its sensitivity|the release differs"):
        replay_pair(*(replace(each, as_typed=True) for each in pair))


def leaky_audit(name, generator):
    recording = Recording()
    audit(name, generator, recording, pack(design(name).fit(generator, recording)), "extreme")


@pytest.mark.parametrize(("name", "generator"), SOME_PAIRS)
def test_the_audit_catches_an_exact_count(monkeypatch, name, generator):
    monkeypatch.setattr(Budget, "noisy_count", lambda self, count, most_each: float(count))
    with pytest.raises(AssertionError, match=r"the rows chose|its sensitivity|the release differs"):
        leaky_audit(name, generator)


@pytest.mark.slow
def test_the_audit_catches_rows_that_are_clipped_apart(monkeypatch):
    def each_alone(subjects):
        return torch.arange(len(subjects)), torch.zeros_like(subjects)

    monkeypatch.setattr(gradients, "_slots", each_alone)
    with pytest.raises(AssertionError, match="more than its sensitivity"):
        leaky_audit("visits", "neural")


@pytest.mark.slow
@pytest.mark.parametrize("generator", ["tree", "star"])
def test_the_audit_catches_tables_that_ignore_the_number_of_visits(monkeypatch, generator):
    honest = tables.conditional
    monkeypatch.setattr(tables, "conditional", lambda a, b, _, budget: honest(a, b, 1, budget))
    with pytest.raises(AssertionError, match="more than its sensitivity"):
        leaky_audit("visits", generator)
