"""DoubleML's interactive regression model, with LightGBM's boosted trees."""

import numpy as np
from doubleml import DoubleMLData, DoubleMLIRM
from lightgbm import LGBMClassifier, LGBMRegressor  # type: ignore[import-not-found]

from bench.baselines.answering import Columns, answer_for


class DoubleML:
    def effect(self, rows: Columns, seed: int, trees: dict[str, float]) -> list[float]:
        """The average effect of the first column on the last, and its 95% interval's ends."""
        np.random.seed(seed)  # the only way to seed its folds
        table = np.array(list(rows.values()), float).T
        data = DoubleMLData.from_arrays(table[:, 1:-1], table[:, -1], table[:, 0])
        settings = trees | {"n_jobs": 1, "verbose": -1, "random_state": seed}
        model = DoubleMLIRM(data, LGBMRegressor(**settings), LGBMClassifier(**settings)).fit()
        return [float(model.coef[0]), *map(float, model.confint().iloc[0])]

    def on_the_treated(self, rows: Columns, seed: int, trees: dict[str, float]) -> list[object]:
        """That effect with its interval's ends, and each row's by the outcome models."""
        np.random.seed(seed)
        table = np.array(list(rows.values()), float).T
        data = DoubleMLData.from_arrays(table[:, 1:-1], table[:, -1], table[:, 0])
        settings = trees | {"n_jobs": 1, "verbose": -1, "random_state": seed}
        learners = LGBMRegressor(**settings), LGBMClassifier(**settings)
        model = DoubleMLIRM(data, *learners, score="ATTE").fit()
        each = (model.predictions["ml_g1"] - model.predictions["ml_g0"]).ravel()
        return [float(model.coef[0]), *map(float, model.confint().iloc[0]), each.tolist()]


if __name__ == "__main__":
    answer_for(DoubleML())
