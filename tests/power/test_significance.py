"""The vectorised tests give the p-values of other libraries, trial by trial."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines.statistics import logrank_test
from scipy import stats

from cohortsmith.analysis.power import significance


@pytest.fixture(scope="module")
def trials():
    random = np.random.default_rng(0)
    terms = np.dstack([random.normal(size=(4, 120, 2)), np.tile(np.arange(120) % 2, (4, 1))])
    response = terms @ [1, -0.5, 0.4] + random.normal(size=(4, 120))
    return terms, response, random.random((4, 120)) < 0.2


def test_ancova_ignores_missing_responses_and_a_repeated_column(trials):
    terms, response, lost = trials
    found = significance.linear(np.where(lost, np.nan, response), terms[..., [0, 0, 1, 2]])
    for p, x, y, out in zip(found, *trials, strict=True):
        assert p == pytest.approx(sm.OLS(y[~out], sm.add_constant(x[~out])).fit().pvalues[-1])


def test_binary_tests(trials):
    terms, response, lost = trials
    seen = np.where(lost, np.nan, response > 0)
    plain, adjusted = (significance.logistic(seen, t) for t in (terms[..., 2:], terms))
    for k, (x, y, out) in enumerate(zip(*trials, strict=True)):
        x, y = x[~out], 1.0 * (y[~out] > 0)
        pearson = stats.chi2_contingency(pd.crosstab(x[:, 2], y), correction=False)
        null = sm.GLM(y, sm.add_constant(x[:, :2]), sm.families.Binomial()).fit()
        assert plain[k] == pytest.approx(pearson.pvalue, 1e-3)
        assert adjusted[k] == pytest.approx(null.score_test(exog_extra=x[:, 2:])[1][0], 1e-3)


def test_the_log_rank_test_with_heavy_ties(trials):
    terms, response, lost = trials
    end = np.ceil(np.exp(-response / 2))
    found = significance.cox(end, 1.0 * ~lost, terms[..., 2:])
    for p, time, out in zip(found, end, lost, strict=True):
        expected = logrank_test(time[::2], time[1::2], ~out[::2], ~out[1::2])
        assert p == pytest.approx(expected.p_value)


def test_the_adjusted_cox_test(trials):
    terms, response, lost = trials
    found = significance.cox(np.exp(-response), 1.0 * ~lost, terms)
    for p, x, y, out in zip(found, *trials, strict=True):
        null = np.append(sm.PHReg(np.exp(-y), x[:, :2], ~out).fit().params, 0)
        full = sm.PHReg(np.exp(-y), x, ~out)
        score = full.score(null)
        statistic = score @ np.linalg.solve(-full.hessian(null), score)
        assert p == pytest.approx(stats.chi2.sf(statistic, 1), 1e-3)


def test_a_trial_without_information_has_no_p_value(trials):
    terms, response, _ = trials
    one_arm = np.where(terms[..., 2] == 1, response, np.nan)
    assert np.isnan(significance.linear(one_arm, terms)).all()
    assert np.isnan(significance.linear(response * 0 + 3, terms)).all()
    assert np.isnan(significance.logistic(np.sign(one_arm).clip(0), terms)).all()
    assert np.isnan(significance.logistic(response * 0, terms)).all()
    assert np.isnan(significance.cox(abs(response), response * 0, terms)).all()
