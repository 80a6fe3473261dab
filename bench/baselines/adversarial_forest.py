"""Adversarial random forests, with arfpy's defaults."""

import numpy as np
import pandas as pd
from arfpy.arf import arf

from bench.baselines.answering import MOST_LEVELS, Columns, answer_for


class AdversarialForest:
    def synthesise(self, rows: Columns, seed: int, n: int) -> Columns:
        """Whole numbers and bounds are restored, or any classifier would win on those alone."""
        np.random.seed(seed)
        real = pd.DataFrame(rows)
        factors = [name for name in real if real[name].nunique() <= MOST_LEVELS]
        forest = arf(real.astype(dict.fromkeys(factors, "category")), verbose=False)
        forest.forde()
        made = forest.forge(n).astype(float).clip(real.min(), real.max(), axis=1)
        whole = [name for name in real if (real[name] % 1 == 0).all()]
        made = made.round(dict.fromkeys(whole, 0))
        return {name: made[name].tolist() for name in rows}


if __name__ == "__main__":
    answer_for(AdversarialForest())
