"""Blocks cover a cohort once, and come in order wherever they are made."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count, islice, pairwise

import pytest

from cohortsmith.model.block_plan import FIRST_PLAN, NEWEST_PLAN, PLANS
from cohortsmith.model.sampling.lookahead import Lookahead


@pytest.mark.parametrize("plan", PLANS.values())
@pytest.mark.parametrize("cost", [1, 7, 100, 1000])
def test_any_start_meets_the_same_blocks(plan, cost):
    spans = list(islice(plan.spans(cost, 12, 0), 30))
    assert spans[0].first == 0
    assert all(a.first + a.rows == b.first and a.number < b.number for a, b in pairwise(spans))
    for k, span in enumerate(spans[:-1]):
        for start in (span.first, span.first + span.rows - 1):
            assert list(islice(plan.spans(cost, 12, start), 2)) == spans[k : k + 2]


def test_a_thousand_rows_are_one_small_block():
    assert next(NEWEST_PLAN.spans(1, 12, 0)).rows == 1024


@pytest.mark.parametrize(("subjects", "covariates"), [(4802, 58), (50_000, 10)])
def test_only_a_small_study_is_integrated_over_fewer_subjects(subjects, covariates):
    most = FIRST_PLAN.margin_rows(100, 3)
    assert NEWEST_PLAN.margin_rows(subjects, covariates) == most > NEWEST_PLAN.margin_rows(100, 3)


@pytest.mark.parametrize("is_idle", [True, False])
def test_only_an_idle_process_looks_ahead_and_not_far(is_idle):
    def made(number):
        return number, threading.current_thread() is threading.main_thread()

    numbers = count()
    results = Lookahead(2, lambda: is_idle).results(partial(made, k) for k in numbers)
    assert list(islice(results, 10)) == [(k, k == 0 or not is_idle) for k in range(10)]
    assert next(numbers) == 10 + 2 * is_idle


def test_a_slow_first_block_does_not_hold_up_another_stream():
    lookahead, started, passed = Lookahead(1, lambda: False), threading.Event(), threading.Event()

    def slow():
        started.set()
        return passed.wait(30)

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(list, lookahead.results(iter([slow])))
        started.wait(30)
        list(lookahead.results(iter([passed.set])))
        assert first.result() == [True]


def test_a_block_that_fails_ahead_fails_the_stream_in_its_place():
    results = Lookahead(2, lambda: True).results(partial(divmod, 6, k) for k in (3, 2, 0, 1))
    assert list(islice(results, 2)) == [(2, 0), (3, 0)]
    with pytest.raises(ZeroDivisionError):
        next(results)
