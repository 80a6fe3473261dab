"""The effect on the treated, and each subject's own, on data that others made: ACIC 2016."""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from bench.baselines.running import BART, CAUSALLIB, DOUBLE_ML
from bench.service import Service, print_table, serving
from cohortsmith.model.field import Numbers

RUNS, QUICK_RUNS, NEEDS_BASELINES = 5, 0, True  # a run is a set; the package has ten
_ARMS = {"treated": {"z": 1}, "control": {"z": 0}}
_TREES = {"n_estimators": 300, "learning_rate": 0.05, "num_leaves": 12}
_DRAWS = 500


@dataclass(frozen=True)
class Set:
    """`rows` has the treatment, the covariates, then the outcome. `effects` are the true ones."""

    rows: pl.DataFrame
    effects: Numbers

    @staticmethod
    def load(number: int) -> "Set":
        covariates, known = (
            pl.read_csv(
                io.StringIO(CAUSALLIB.remembered("text", name=name)), infer_schema_length=None
            )
            for name in ("x.csv", f"zymu_{number}.csv")
        )
        outcome = pl.when(pl.col("z") == 1).then("y1").otherwise("y0").alias("y")
        rows = known.select("z", *covariates, outcome)
        return Set(rows, (known["mu1"] - known["mu0"]).to_numpy())

    @property
    def on_the_treated(self) -> float:
        return float(self.effects[self.rows["z"].to_numpy() == 1].mean())


@dataclass(frozen=True)
class Answer:
    """The effect on the treated and its interval, and each subject's `effects`."""

    estimate: float
    low: float
    high: float
    effects: list[float] | None


def _ours(service: Service, data: Set) -> Iterator[tuple[str, Answer]]:
    def upload(rows: pl.DataFrame) -> str:
        return str(service.ask("POST", "/datasets", content=rows.write_csv())["id"])

    def effect(**fields: object) -> list[float]:
        (found,) = service.ask("POST", f"/models/{ref}/effects", json=fields)["effects"]
        return [found["estimate"], *(found["interval"] or (np.nan, np.nan))]

    study = {"treatments": ["z"], "outcomes": ["y"], "covariates": data.rows.columns[1:-1]}
    ref, _ = service.fit(data.rows.write_csv().encode(), study)
    asked = {"subjects": upload(data.rows), "potential_outcomes": _ARMS}
    answer = service.client.post(f"/models/{ref}/predictions", json=asked).raise_for_status()
    means = pl.read_csv(answer.content)
    effects = (means["y_treated_mean"] - means["y_control_mean"]).to_list()
    estimate, low, high = effect(subjects=upload(data.rows.filter(z=1)))
    yield "cohortsmith, `subjects`", Answer(estimate, low, high, effects)
    estimate, low, high = effect(among={"z": 1})
    yield "cohortsmith, `among`", Answer(estimate, low, high, None)


def rivals(data: Set) -> Iterator[tuple[str, Answer]]:
    labelled = [column.name for column in data.rows if column.dtype == pl.String]
    rows = data.rows.to_dummies(labelled).to_dict(as_series=False)
    yield "BART", Answer(*BART.remembered("on_the_treated", rows=rows, seed=0, draws=_DRAWS))
    yield (
        "DoubleML",
        Answer(*DOUBLE_ML.remembered("on_the_treated", rows=rows, seed=0, trees=_TREES)),
    )


def _row(tool: str, sets: list[Set], answers: list[Answer]) -> list[object]:
    pairs = list(zip(sets, answers, strict=True))
    spreads = np.array([data.rows["y"].std() for data in sets])
    errors = np.array([a.estimate - data.on_the_treated for data, a in pairs]) / spreads
    covered = sum(a.low <= data.on_the_treated <= a.high for data, a in pairs)
    widths = np.array([a.high - a.low for a in answers]) / spreads
    each = [np.square(a.effects - data.effects).mean() ** 0.5 for data, a in pairs if a.effects]
    return [
        tool,
        ", ".join(f"{error:+.3f}" for error in errors),
        f"{np.square(errors).mean() ** 0.5:.4f}",
        f"{covered} of {len(sets)}",
        f"{widths.mean():.3f}",
        ", ".join(f"{error:.2f}" for error in each),
        f"{np.mean(each):.2f}" if each else "",
    ]


def run(runs: int) -> None:
    sets = [Set.load(number) for number in range(1, min(runs, 10) + 1)]
    with serving() as service:
        found = [dict([*_ours(service, data), *rivals(data)]) for data in sets]
    print_table(
        ["tool", "on the treated: errors", "RMSE", "cover", "width", "individual: RMSE", "mean"],
        (_row(tool, sets, [each[tool] for each in found]) for tool in found[0]),
    )
