"""A study of each design with its domain, and private fits made as a worker makes them."""

import io
from dataclasses import dataclass, field, replace
from itertools import cycle, product

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from cohortsmith.frengression import runtime
from cohortsmith.model.fitting import fit_model
from cohortsmith.model.private.deriving import declare_past
from cohortsmith.model.private.fitting import fit_private_model
from cohortsmith.model.private.source import declare_fit
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.model.study.preparation import prepare_study
from cohortsmith.privacy.mechanisms import Mechanisms
from cohortsmith.registry.recognition import columns_of
from cohortsmith.settings import Settings
from cohortsmith.spec.privacy import PrivacyRequest
from cohortsmith.spec.queries import SampleRequest
from cohortsmith.spec.study import FitRequest, Study, Training
from cohortsmith.tables.columns import describe_table
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.options import ReadOptions
from cohortsmith.tables.reading import read_table
from cohortsmith.tables.written import Reading, WrittenTable, written_cells
from tests.support import courses, studies
from tests.support.files import written

runtime.configure(threads=1)
GENERATORS = ["tree", "star", "neural"]
DELTA = 1e-6


def between(low, high, **rest):
    return {"min": low, "max": high} | rest


def levels(*values, **rest):
    return {"levels": list(values)} | rest


CLINIC_DOMAIN = {
    "age": between(18, 90, type="integer"),
    "sex": levels("F", "M"),
    "weight": between(30, 200, decimals=1, nullable=True),
    "packs": between(0, 150, decimals=2),
    "site": levels("north", "=1+1", "<script>", "rare", "unopened"),
    "dose_mg": between(0, 250, type="integer"),
    "enrolled": between("2019-01-01", "2023-01-01"),
    "country": levels("NZ"),
    "arm": levels("placebo", "low", "high"),
    "change": between(-20, 20, decimals=2, nullable=True),
    "cured": levels("no", "yes"),
    "severity": levels(*studies.SEVERITIES),
    "visits": between(0, 40, type="integer"),
    "cost": between(0, 20_000, decimals=2),
}
CLINIC = studies.CLINIC | {"covariates": studies.CLINIC["covariates"][:-1]}
WARD_DOMAIN = {
    "age": between(18, 100, type="integer", varies=False),
    "arm": levels("control", "drug", varies=False),
    "marker": between(-8, 8, decimals=2),
    "score": between(0, 20, decimals=2),
    "status": levels("alive", "died", "transplant", "withdrew"),
    "stop": between(0, courses.END, type="integer"),
}


@dataclass(frozen=True)
class Design:
    """`response` is the column in which a subject's outcome shows, and `extreme` a rare value.

    `rows` may be a file's bytes. `as_typed` reads them as an ordinary fit does, which leaks.
    """

    rows: pd.DataFrame | bytes
    study: dict
    domain: dict
    response: str
    extreme: float
    reads_outcomes: bool = True
    options: dict = field(default_factory=dict)
    as_typed: bool = False

    def privacy(self, generator="neural", epsilon=1.0):
        return {"epsilon": epsilon, "delta": DELTA, "generator": generator, "domain": self.domain}

    @property
    def content(self):
        return self.rows if isinstance(self.rows, bytes) else self.rows.to_csv(index=False).encode()

    def declared(self, generator="neural", epsilon=1.0):
        """From the file's bytes, as an upload reads them."""
        privacy = PrivacyRequest(**self.privacy(generator, epsilon))
        table, study = uploaded(self.content, self.options, self.as_typed), Study(**self.study)
        if not self.reads_outcomes:
            return declare_past(study, privacy, table, Settings()), table
        request = FitRequest(dataset=table.dataset, model="m", study=study, privacy=privacy)
        return declare_fit(request, table, Settings()), table

    def fit(self, generator, mechanisms=None, epsilon=1.0):
        declaration, table = self.declared(generator, epsilon)
        mechanisms = mechanisms or Mechanisms(epsilon, DELTA)
        return fit_private_model(declaration, table.load, mechanisms, seed=0, report=ignore)

    def fit_ordinarily(self):
        table = uploaded(self.content, self.options, as_typed=True)
        prepared = prepare_study(
            Study(**self.study), Training(), table.columns, table.load, Settings()
        )
        return fit_model(prepared, Training(), seed=0, device=torch.device("cpu"), report=ignore)[0]


def uploaded(content, options, as_typed=False):
    options, limits = ReadOptions(**options), Limits.model_validate(Settings())
    table = read_table(io.BytesIO(content), options, limits)
    cells, reading = written_cells(table, options), Reading.of(table, options)
    if as_typed:
        cells, reading = table.frame, Reading()
    stored = columns_of(written(cells.write_parquet))
    return WrittenTable(
        "ds", table.source, describe_table(table, 100), table.warnings, reading, stored
    )


class SeededMechanisms(Mechanisms):
    """Noise of the same scale from a seed, for tests of statistics and not of privacy."""

    def __init__(self, epsilon, seed):
        super().__init__(epsilon, DELTA)
        self._random = np.random.default_rng(seed)

    def gaussian(self, sums, sensitivity, scale):
        return sums + torch.from_numpy(self._random.normal(0, scale, sums.shape).round()).long()


def codes(answer):
    return [warning["code"] for warning in answer["warnings"]]


def ignore(*_):
    pass


def sample(model, n):
    return pa.Table.from_batches(Cohort(model, SampleRequest(n=n), 0, "body").batches()).to_pandas()


def _long(n):
    """A treatment decided at each of four visits, with an outcome and an event's indicator."""
    random, parts, z, x = np.random.default_rng(0), [], np.zeros(n), np.zeros(n)
    for visit in range(4):
        z = 0.7 * z - 0.5 * x + random.normal(size=n)
        x = (random.logistic(size=n) < z).astype(int)
        y, ended = z - x + random.normal(size=n), (random.logistic(size=n) < z / 2 - 2).astype(int)
        parts.append(
            pd.DataFrame({"id": range(n), "visit": visit, "z": z, "x": x, "y": y, "e": ended})
        )
    return pd.concat(parts).sort_values(["id", "visit"]).round(3).reset_index(drop=True)


def design(name, n=300):
    long, z = _long(n), between(-8, 8)
    wide = long[long.visit == 0].assign(dose=lambda rows: (3 + rows.z).clip(0).round(1))
    over_visits = {"subject": "id", "visit": "visit", "visits": [0, 1, 2, 3]}
    simple = {"subject": "id", "treatments": ["x"], "covariates": ["z"]}
    domain = {"z": z, "x": levels(0, 1), "y": z, "e": levels(0, 1)}
    match name:
        case "one time point":
            study = CLINIC | {"outcomes": ["change", "cured"], "covariates": ["weight", "site"]}
            return Design(studies.clinic(n, 0), study, CLINIC_DOMAIN, "change", 19)
        case "two stages":
            study = simple | {
                "treatments": ["x", "dose"],
                "early_treatments": ["x"],
                "outcomes": ["y"],
            }
            return Design(wide, study, domain | {"dose": between(0, 10)}, "y", 7.5)
        case "visits":
            return Design(long, simple | over_visits | {"outcomes": ["y"]}, domain, "y", 7.5)
        case "indicator":
            rows = long[long.groupby("id").e.cumsum() - long.e == 0]
            study = simple | over_visits | {"event": {"status": "e", "value": 1}}
            return Design(rows, study, domain, "e", 1)
        case "event time":
            rows = wide.assign(t=(np.exp(1 - wide.y / 3)).round(1), e=(wide.id % 4 > 0).astype(int))
            study = simple | {"event": {"status": "e", "value": 1, "time": "t"}, "visits": [2, 4]}
            return Design(rows, study, domain | {"t": between(0, 12, decimals=1)}, "t", 11.9)
        case "visits and events":
            return Design(courses.ward(n, 0), courses.WARD, WARD_DOMAIN, "score", 19)
        case "g alone":
            return replace(design("visits", n), reads_outcomes=False)


DESIGNS = [
    "one time point",
    "two stages",
    "visits",
    "indicator",
    "event time",
    "visits and events",
    "g alone",
]
_EACH_DESIGN_ONCE = list(zip(DESIGNS, cycle(GENERATORS)))


def _slow_but_for(quick, pairs):
    return [pytest.param(*pair, marks=() if pair in quick else pytest.mark.slow) for pair in pairs]


ALL_PAIRS = _slow_but_for(_EACH_DESIGN_ONCE[: len(GENERATORS)], product(DESIGNS, GENERATORS))
SOME_PAIRS = _slow_but_for([("two stages", "star")], _EACH_DESIGN_ONCE)
