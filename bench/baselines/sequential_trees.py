"""Sequential trees, as the R package synthpop uses by default, on scikit-learn's trees."""

import numpy as np
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from bench.baselines.answering import MOST_LEVELS, Columns, answer_for

_LEAF = 5  # synthpop's default


class SequentialTrees:
    """Each value is that of a real row in the same leaf, of a tree on the columns before it."""

    def synthesise(self, rows: Columns, seed: int, n: int) -> Columns:
        random, real = np.random.default_rng(seed), np.array(list(rows.values()), float).T
        made = random.choice(real[:, :1], n)
        for k, values in list(enumerate(real.T))[1:]:
            is_factor = len(np.unique(values)) <= MOST_LEVELS
            kind = DecisionTreeClassifier if is_factor else DecisionTreeRegressor
            tree = kind(min_samples_leaf=_LEAF, random_state=seed)
            leaves = tree.fit(real[:, :k], values.astype(str) if is_factor else values).apply(
                real[:, :k]
            )
            drawn = [random.choice(values[leaves == leaf]) for leaf in tree.apply(made)]
            made = np.column_stack([made, drawn])
        return dict(zip(rows, made.T.tolist(), strict=True))


if __name__ == "__main__":
    answer_for(SequentialTrees())
