"""BART from stochtree, with a propensity score from probit BART among its covariates."""

from typing import Any

import numpy as np
from stochtree import BARTModel  # type: ignore[import-not-found]

from bench.baselines.answering import Columns, answer_for


def _sampled(inputs: Any, values: Any, seed: int, draws: int, **general: Any) -> Any:
    model, settings = BARTModel(), {"random_seed": seed, "num_threads": 1} | general
    model.sample(inputs, values, num_gfr=10, num_mcmc=draws, general_params=settings)
    return model


class Bart:
    def on_the_treated(self, rows: Columns, seed: int, draws: int) -> list[object]:
        """That effect with its interval's ends, and each row's own."""
        table = np.array(list(rows.values()), float).T
        treated, covariates, outcome = table[:, 0], table[:, 1:-1], table[:, -1]
        probit = {"probit_outcome_model": True, "sample_sigma2_global": False}
        score = _sampled(covariates, treated, seed, draws // 5, **probit).y_hat_train.mean(1)
        model = _sampled(np.column_stack([covariates, score, treated]), outcome, seed, draws)
        untreated, under_treatment = (
            model.predict(np.column_stack([covariates, score, 0 * score + arm]), terms="y_hat")
            for arm in (0, 1)
        )
        effects = under_treatment - untreated
        average = effects[treated == 1].mean(0)
        ends = np.quantile(average, [0.025, 0.975]).tolist()
        return [float(average.mean()), *ends, effects.mean(1).tolist()]


if __name__ == "__main__":
    answer_for(Bart())
