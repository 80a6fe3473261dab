"""SmartNoise's AIM and MST, with their default settings, on columns that are already in cells."""

from functools import partialmethod

import pandas as pd
from mbi import MarkovRandomField
from snsynth import Synthesizer
from snsynth.transform import LabelTransformer, TableTransformer

from bench.baselines.answering import answer_for

Cells = dict[str, list[int]]

# By default mbi 1.1 rounds counts in row order, which correlates columns that are independent.
MarkovRandomField.synthetic_data = partialmethod(MarkovRandomField.synthetic_data, method="sample")


class SmartNoise:
    def synthesise(
        self,
        tool: str,
        rows: Cells,
        sizes: dict[str, int],
        privacy: list[float],
        run: int,
        n: int,
    ) -> Cells:
        """Its noise cannot be seeded, so `run` only tells repeats apart."""
        # Told the declared cells, so that it spends nothing on finding them.
        labels = [LabelTransformer(nullable=False) for _ in rows]
        for each, name in zip(labels, rows, strict=True):
            each.fit(list(range(sizes[name])))
        model = Synthesizer.create(tool, epsilon=privacy[0], delta=privacy[1])
        model.fit(pd.DataFrame(rows), transformer=TableTransformer(labels))
        made = pd.DataFrame(model.sample(n), columns=list(rows))
        return {name: made[name].astype(int).tolist() for name in rows}


if __name__ == "__main__":
    answer_for(SmartNoise())
