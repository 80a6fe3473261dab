"""The usual adjusted analyses of a trial, by statsmodels and lifelines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from lifelines import CoxPHFitter

from bench import local
from cohortsmith.model.fitted import FittedModel
from cohortsmith.spec.study import Study


@dataclass(frozen=True)
class Estimate:
    """A difference in means or risks, or a log hazard ratio, with half its 95% interval."""

    value: float
    half_width: float

    def __str__(self) -> str:
        return f"{self.value:.3g} ± {self.half_width:.3g}"


def terms(rows: pd.DataFrame, study: Study) -> pd.DataFrame:
    return pd.get_dummies(rows[study.treatments + study.covariates], drop_first=True, dtype=float)


def regression(rows: pd.DataFrame, study: Study) -> Any:
    """Linear, logistic or Cox, with main effects; over visits, at the last. Treatment is 0 or 1."""
    if study.event:
        ends = {
            "time": rows[study.event.time],
            "event": rows[study.event.status] == study.event.value,
        }
        return CoxPHFitter().fit(terms(rows, study).assign(**ends).dropna(), "time", "event")
    if study.visit:
        rows = rows[rows[study.visit] == rows[study.visit].max()]
    outcome, design = rows[study.outcomes[0]], sm.add_constant(terms(rows, study))
    if outcome.nunique() > 2:
        return sm.OLS(outcome, design, missing="drop").fit()
    return sm.Logit(outcome, design, missing="drop").fit(disp=False, maxiter=100)


def coefficients(rows: pd.DataFrame, study: Study) -> tuple[pd.Series, pd.Series]:
    """With their standard errors."""
    fit = regression(rows, study)
    values, errors = (fit.params_, fit.standard_errors_) if study.event else (fit.params, fit.bse)
    return values.drop("const", errors="ignore"), errors.drop("const", errors="ignore")


def usual_effect(rows: pd.DataFrame, study: Study) -> Estimate:
    """A logistic fit is standardised to a risk difference."""
    fit, (name,) = regression(rows, study), study.treatments
    if study.event:
        low, high = fit.confidence_intervals_.loc[name]
    elif isinstance(fit.model, sm.OLS):
        low, high = fit.conf_int().loc[name]
    else:
        low, high = fit.get_margeff(dummy=True).conf_int()[0]
    return Estimate((low + high) / 2, (high - low) / 2)


def fitted_effect(model: FittedModel, study: Study) -> Estimate:
    effect = local.effects(model, measure="hazard_ratio" if study.event else "difference")[-1]
    ends = np.array([effect.estimate, *(effect.interval or (np.nan, np.nan))])
    value, low, high = np.log(ends) if study.event else ends
    return Estimate(float(value), float(high - low) / 2)
