"""Effects on two real studies, and how well a classifier tells their synthetic rows apart."""

import io
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files

import numpy as np
import polars as pl
from causaldata import nhefs_complete
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score

from bench.service import Service, print_table, serving

NHEFS = "qsmk wt82_71 sex race age education smokeintensity smokeyrs exercise active wt71"
ACTG = (
    "arms cd420 age wtkg hemo homo drugs karnof oprior z30 preanti race gender str2 strat "
    "symptom cd40 cd80"
)


def _measure(service: Service, name: str, csv: bytes, columns: str, runs: int) -> list[object]:
    treatment, outcome, *covariates = columns.split()
    study = {"treatments": [treatment], "outcomes": [outcome], "covariates": covariates}
    real = pl.read_csv(csv, columns=columns.split(), infer_schema_length=None)

    def once(seed: int) -> list[float]:
        ref, seconds = service.fit(csv, study, seed=seed)
        effect = service.ask("GET", f"/models/{ref}/effects")["effects"][0]
        shuffled, third = real.sample(fraction=1, shuffle=True, seed=seed), len(real) // 3
        ref, _ = service.fit(shuffled[third:].write_csv().encode(), study, seed=seed)
        made = pl.read_parquet(
            io.BytesIO(
                service.download(f"/models/{ref}/samples", n=third, seed=seed, format="parquet")
            )
        )
        rows = np.vstack([shuffled[:third].to_numpy(), made.select(real.columns).to_numpy()])
        folds = StratifiedKFold(5, shuffle=True, random_state=seed)
        scores = cross_val_score(
            HistGradientBoostingClassifier(),
            rows,
            np.repeat([0, 1], third),
            cv=folds,
            scoring="roc_auc",
        )
        return [effect["estimate"], *effect["interval"], scores.mean(), seconds]

    with ThreadPoolExecutor(2) as pool:
        estimates, lows, highs, detection, seconds = np.array(list(pool.map(once, range(runs)))).T
    return [
        name,
        f"{estimates[0]:.2f} ({lows[0]:.2f} to {highs[0]:.2f})",
        f"{estimates.min():.2f} to {estimates.max():.2f}",
        f"{detection.mean():.2f}",
        f"{np.median(seconds):.0f}",
    ]


def run(runs: int) -> None:
    studies = [
        ("NHEFS", nhefs_complete.load_pandas().data.to_csv(index=False).encode(), NHEFS),
        ("ACTG 175", (files("lifelines") / "datasets" / "ACTG175.csv").read_bytes(), ACTG),
    ]
    header = [
        "study",
        "effect and 95% interval, seed 0",
        "effect over seeds",
        "detection AUC",
        "job (s)",
    ]
    with serving() as service:
        print_table(header, (_measure(service, *study, runs) for study in studies))
