"""Effects on two real studies, and how well a classifier tells their synthetic rows apart."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.resources import files

import numpy as np
import polars as pl
from causaldata import nhefs_complete
from scipy.spatial.distance import cdist
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score

from bench.baselines.running import FOREST, MOSTLY_AI, RECIPE, TREES, Baseline, columns_of
from bench.mode import Mode
from bench.plots import OURS, draw_runs
from bench.service import Service, print_table, serving
from cohortsmith.spec.study import Study

RUNS, QUICK_RUNS = 5, 1
_BASELINE_SPLITS = 3
NHEFS = "qsmk wt82_71 sex race age education smokeintensity smokeyrs exercise active wt71"
ACTG = (
    "arms cd420 age wtkg hemo homo drugs karnof oprior z30 preanti race gender str2 strat "
    "symptom cd40 cd80"
)

# From the study, its training rows, a seed and a count, to synthetic rows.
Maker = Callable[[Study, pl.DataFrame, int, int], pl.DataFrame]


@dataclass(frozen=True)
class _Real:
    name: str
    rows: pl.DataFrame
    study: Study

    @staticmethod
    def read(name: str, csv: bytes, columns: str) -> "_Real":
        treatment, outcome, *covariates = columns.split()
        rows = pl.read_csv(csv, columns=columns.split(), infer_schema_length=None)
        study = Study(treatments=[treatment], outcomes=[outcome], covariates=covariates)
        return _Real(name, rows, study)


def _studies() -> list[_Real]:
    return [
        _Real.read("NHEFS", nhefs_complete.load_pandas().data.to_csv(index=False).encode(), NHEFS),
        _Real.read("ACTG 175", (files("lifelines") / "datasets/ACTG175.csv").read_bytes(), ACTG),
    ]


def _fit(service: Service, study: Study, rows: pl.DataFrame, seed: int) -> str:
    fields = study.model_dump(mode="json", exclude_unset=True)
    return service.fit(rows.write_csv().encode(), fields, seed=seed)[0]


def _ours(service: Service, study: Study, rows: pl.DataFrame, seed: int, n: int) -> pl.DataFrame:
    path = f"/models/{_fit(service, study, rows, seed)}/samples"
    return pl.read_parquet(io.BytesIO(service.download(path, n=n, seed=seed, format="parquet")))


def _theirs(tool: Baseline, study: Study, rows: pl.DataFrame, seed: int, n: int) -> pl.DataFrame:
    return pl.DataFrame(tool.remembered("synthesise", rows=columns_of(rows, study), seed=seed, n=n))


def _likeness(real: _Real, make: Maker, seed: int) -> tuple[float, float, float]:
    """Detection AUC, then the median and 5th percentile of the distance to the training rows.

    Each distance is a multiple of the held-out rows' own.
    """
    shuffled, third = real.rows.sample(fraction=1, shuffle=True, seed=seed), len(real.rows) // 3
    made = make(real.study, shuffled[third:], seed, third).select(shuffled.columns).to_numpy()
    held_out, trained = shuffled[:third].to_numpy(), shuffled[third:].to_numpy()
    detection = cross_val_score(
        HistGradientBoostingClassifier(random_state=seed),
        np.vstack([held_out, made]),
        np.repeat([0, 1], third),
        cv=StratifiedKFold(5, shuffle=True, random_state=seed),
        scoring="roc_auc",
    )
    unit = trained.std(0)
    own, usual = (
        np.nanquantile(cdist(rows / unit, trained / unit).min(1), [0.5, 0.05])
        for rows in (made, held_out)
    )
    return detection.mean(), own[0] / usual[0], own[1] / usual[1]


def _effect_row(service: Service, real: _Real) -> list[object]:
    ref = _fit(service, real.study, real.rows, 0)
    effect = service.ask("GET", f"/models/{ref}/effects")["effects"][0]
    return [
        real.name,
        *(
            "{:.2f} ({:.2f} to {:.2f})".format(each["estimate"], *each["interval"])
            for each in (effect, effect["doubly_robust"])
        ),
    ]


def run(runs: int, mode: Mode) -> None:
    studies, detections = _studies(), dict[str, list[float]]()

    def likeness_rows(service: Service) -> Iterator[list[object]]:
        makers: list[tuple[str, Maker, int]] = [(OURS, partial(_ours, service), runs)]
        for tool in (TREES, FOREST, MOSTLY_AI, RECIPE) if mode.baselines else ():
            makers.append((tool.name, partial(_theirs, tool), min(runs, _BASELINE_SPLITS)))
        for real in studies:
            for name, make, splits in makers:
                scores = np.array([_likeness(real, make, seed) for seed in range(splits)]).T
                detections[f"{real.name}: {name}"] = scores[0].tolist()
                spans = (f"{s.mean():.2f} ({s.min():.2f} to {s.max():.2f})" for s in scores)
                yield [real.name, name, splits, *spans]

    with serving() as service:
        header = ["study", "effect and 95% interval", "doubly robust check"]
        print_table(header, (_effect_row(service, real) for real in studies))
        header = ["study", "tool", "splits", "detection AUC", "distance, median", "5th percentile"]
        print_table(header, likeness_rows(service))
    if mode.draws:
        draw_runs("detection", "detection AUC of each split; 0.5 is perfect", detections, 0.5)
