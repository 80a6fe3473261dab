"""The functions behind the API, called in process: for figures that take hundreds of fits."""

from typing import Any

import polars as pl
import pyarrow as pa
import torch

from cohortsmith.analysis.effects import describe_effects
from cohortsmith.analysis.margins import describe_margins
from cohortsmith.benchmarks.catalogue import find_scenario
from cohortsmith.benchmarks.scenario import Scenario, ScenarioPopulation
from cohortsmith.frengression import runtime
from cohortsmith.model.fitted import FittedModel, Population
from cohortsmith.model.fitting import fit_model
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.model.study.preparation import PreparedStudy, prepare_study
from cohortsmith.settings import Settings
from cohortsmith.spec.queries import EffectsRequest, MarginsRequest, SampleRequest
from cohortsmith.spec.results import Effect, Margin
from cohortsmith.spec.study import Study, Training
from cohortsmith.tables.columns import describe_table
from cohortsmith.tables.options import Source, Table


def scenario(name: str, **parameters: Any) -> Scenario:
    return find_scenario(name)(**parameters)


def sample(source: Scenario | Population, seed: int, **request: Any) -> pl.DataFrame:
    """The rows that the source's `samples` route streams."""
    population = ScenarioPopulation(source) if isinstance(source, Scenario) else source
    batches = Cohort(population, SampleRequest(**request), seed, "body").batches()
    return pl.DataFrame(pa.Table.from_batches(batches))


def prepare(rows: pl.DataFrame, study: Study, **training: Any) -> PreparedStudy:
    settings = Settings()
    columns = describe_table(Table(rows, Source(format="parquet")), settings.max_levels)
    return prepare_study(study, Training(**training), columns, rows.select, settings)


def fit(rows: pl.DataFrame, study: Study, seed: int, **training: Any) -> FittedModel:
    """As a worker does it, on one thread."""
    runtime.configure(threads=1)
    torch.set_flush_denormal(True)
    prepared, options = prepare(rows, study, **training), Training(**training)
    return fit_model(
        prepared, options, seed=seed, device=torch.device("cpu"), report=lambda stage, done: None
    )[0]


def effects(model: FittedModel, **request: Any) -> list[Effect]:
    return describe_effects(model, EffectsRequest(**request), "body")[0]


def margins(model: FittedModel, **request: Any) -> list[Margin]:
    return describe_margins(model, MarginsRequest(**request), "body")[0]
