"""Recognises a crossover trial, in which nobody stays on one arm."""

import json
from collections.abc import Iterator

import numpy as np
from scipy.special import bdtr

from cohortsmith.errors import Notice
from cohortsmith.model.field import Numbers
from cohortsmith.model.layout import CohortLayout, Crossover
from cohortsmith.model.study.panel import Panel

_DEVIATING = 0.1  # of subjects may depart from their planned sequence
_FEWEST_COMPLETE = 10  # fewer show no pattern
_CHANCE = 1e-3  # that arms drawn afresh at each visit leave so few on one
_MOST_SHOWN = 6  # all the orders of three arms


def find_crossovers(layout: CohortLayout, panel: Panel) -> list[Crossover]:
    found = []
    for index, field in enumerate(layout.of(layout.treatments)):
        if not field.codes or field.name not in layout.repeated:
            continue
        given = panel.spread(field.encode(panel.frame[field.name])).T
        counts = (given[..., None] == np.array(field.codes)).sum(0)
        held = counts.sum(1)
        # A run-in, a washout, or a visit that few reach, is no period.
        periods = (counts.max(1) < (1 - _DEVIATING) * held) & (2 * held >= held.max())
        complete = given[~np.isnan(given[:, periods]).any(1)][:, periods]
        if periods.sum() > 1 and len(complete) >= _FEWEST_COMPLETE and _crosses_over(complete):
            own = _planned(complete[(complete != complete[:, :1]).any(1)])
            sequences = np.tile(np.array(field.codes)[counts.argmax(1)], (len(own), 1))
            sequences[:, periods] = own
            visits = np.flatnonzero(periods).tolist()
            found.append(Crossover(treatment=index, visits=visits, sequences=sequences.tolist()))
    return found


def _crosses_over(given: Numbers) -> bool:
    """`given` is [subjects, periods]."""
    moves, arms = given[:, 1:] != given[:, :-1], np.unique(given)
    stayers = int((~moves.any(1)).sum())
    # In a stepped wedge, or where treatment is only ever started, just one arm is left.
    left = [(moves & (given[:, :-1] == arm)).any(1).mean() > _DEVIATING for arm in arms]
    if stayers > _DEVIATING * len(given) or sum(left) < 2:
        return False
    # Over many visits, hardly anyone stays by chance either; but then sequences are many.
    staying = (given[..., None] == arms).mean(0).prod(0).sum()
    shuffled = np.random.default_rng(0).permuted(given, axis=0)
    few_sequences = 2 * len(_commonest(given)) <= len(_commonest(shuffled))
    return few_sequences or bool(bdtr(stayers, len(given), staying) < _CHANCE)


def _commonest(given: Numbers) -> Numbers:
    """The fewest sequences that account for all but the deviations."""
    counts = np.sort(np.unique(given, axis=0, return_counts=True)[1])[::-1]
    return np.asarray(counts[counts.cumsum() - counts < (1 - _DEVIATING) * len(given)])


def _planned(given: Numbers) -> Numbers:
    """Sequences, commonest first, but for those too rare beside it to be more than deviations."""
    sequences, counts = np.unique(given, axis=0, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return np.asarray(sequences[order][counts[order] > _DEVIATING * counts.max()])


def crossover_warnings(layout: CohortLayout) -> Iterator[Notice]:
    for crossover in layout.crossovers:
        field = layout.by_name[layout.treatments[crossover.treatment]]
        shown = [
            json.dumps({field.name: [field.label(code) for code in each]}, ensure_ascii=False)
            for each in crossover.sequences[:_MOST_SHOWN]
        ]
        subject = layout.with_role("subject")[0].name
        detail = (
            f"This is a crossover study of {field.name!r}: hardly anyone stays on one arm, so the "
            "default contrast, always against never, is extrapolated. The data support contrasts "
            f"of the sequences that were followed, as `treated` and `control`: {', '.join(shown)}"
            f"{' and others' * (len(crossover.sequences) > _MOST_SHOWN)}. Those compare different "
            "subjects, each visit under the arms that the two sequences have there."
        )
        if layout.outcomes and not layout.event:
            cluster = (
                f"{layout.cluster!r} still as `cluster`"
                if layout.cluster
                else f"{subject!r} as `cluster`"
            )
            detail += (
                " For the usual effect within subjects, which assumes no carry-over, fit the "
                f"periods' rows again with no `subject` or `visit`, {cluster}, and "
                f"{layout.visit!r} among the `covariates`."
            )
        yield Notice(code="crossover", detail=detail)
