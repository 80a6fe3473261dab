"""MOSTLY AI's engine, with its default model and training."""

import pandas as pd
from mostlyai.engine import TabularARGN

from bench.baselines.answering import Columns, answer_for


class MostlyAI:
    def fit(self, rows: Columns, seed: int, epochs: int = 100) -> None:
        self._model = TabularARGN(max_epochs=epochs, device="cpu", random_state=seed)
        self._model.fit(pd.DataFrame(rows))

    def draw(self, n: int) -> None:
        self._model.sample(n)

    def synthesise(self, rows: Columns, seed: int, n: int) -> Columns:
        self.fit(rows, seed)
        made = self._model.sample(n)
        return {name: made[name].astype(float).tolist() for name in rows}


if __name__ == "__main__":
    answer_for(MostlyAI())
