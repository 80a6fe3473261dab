"""How well synthetic trials with an event resemble the ones that they were fitted to."""

import io
from collections.abc import Iterator
from importlib.resources import files

import numpy as np
import polars as pl
from lifelines import KaplanMeierFitter
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bench.real import ACTG
from bench.service import Service, print_table, serving

RUNS, QUICK_RUNS = 2, 0
_SUBJECTS = 9340


def _cohort(service: Service, ref: str, n: int) -> pl.DataFrame:
    return pl.read_parquet(
        io.BytesIO(service.download(f"/models/{ref}/samples", n=n, seed=0, format="parquet"))
    )


def _actg_rows(service: Service) -> Iterator[list[object]]:
    csv = (files("lifelines") / "datasets" / "ACTG175.csv").read_bytes()
    event = {"status": "cens", "value": 1, "time": "days"}
    ref, _ = service.fit(
        csv, {"treatments": ["arms"], "covariates": ACTG.split()[2:], "event": event}
    )
    real, made = pl.read_csv(csv, infer_schema_length=None), _cohort(service, ref, 100_000)
    quartiles = np.quantile(real["days"], [0.25, 0.5, 0.75])
    for arm in range(4):
        own, synthetic = (
            KaplanMeierFitter().fit(r["days"], r["cens"])
            for r in (real.filter(arms=arm), made.filter(arms=arm))
        )
        bands = own.confidence_interval_.asof(quartiles).to_numpy()
        yield [
            arm,
            *(
                f"{synthetic.predict(day):.3f} ({low:.3f} to {high:.3f})"
                for day, (low, high) in zip(quartiles, bands, strict=True)
            ),
        ]


def _by_subject(rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The baseline columns, and all columns with each biomarker carried forward over the visits."""
    people = (
        rows.group_by("id", maintain_order=True)
        .first()
        .with_columns(pl.col("sex") == "F", pl.col("arm") == "drug")
    )
    baseline = people[:, 2:13]
    grid = people.select("id").join(rows.select("month").unique().sort("month"), how="cross")
    markers = (
        grid.join(rows, ["id", "month"], "left").sort("id", "month").select("hba1c", "bmi", "egfr")
    )
    carried = markers.fill_null(strategy="forward").to_numpy().reshape(people.height, -1)
    return baseline, baseline.hstack(people.select("arm", "months_followed", "mace")).hstack(
        pl.DataFrame(carried)
    )


def _cardio_row(service: Service, seed: int) -> list[object]:
    data = service.download("/benchmarks/cardio-trial/samples", n=_SUBJECTS, seed=seed)
    ref, _ = service.fit(data, service.ask("GET", "/benchmarks/cardio-trial")["study"], seed=seed)
    real, made = pl.read_csv(data), _cohort(service, ref, 200_000)
    rates = [
        " and ".join(f"{rows.filter(month=0, arm=arm)['mace'].mean():.2%}" for rows in (real, made))  # type: ignore[str-bytes-safe]
        for arm in ("placebo", "drug")
    ]
    detection = []
    for pair in zip(
        _by_subject(real), _by_subject(made.filter(pl.col("id") <= _SUBJECTS)), strict=True
    ):
        rows, folds = (
            np.vstack([part.cast(pl.Float64).to_numpy() for part in pair]),
            StratifiedKFold(5, shuffle=True, random_state=seed),
        )
        classifier = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
        detection.append(
            cross_val_score(
                classifier, rows, np.repeat([0, 1], _SUBJECTS), cv=folds, scoring="roc_auc"
            ).mean()
        )
    return [seed, *rates, *(f"{auc:.3f}" for auc in detection)]


def run(runs: int) -> None:
    with serving() as service:
        print_table(["arm", "first quartile", "median", "third quartile"], _actg_rows(service))
        header = [
            "dataset",
            "placebo events, real and synthetic",
            "drug events",
            "AUC, baseline",
            "AUC, all",
        ]
        print_table(header, (_cardio_row(service, seed) for seed in range(runs)))
