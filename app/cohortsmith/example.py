"""The models that `serve --example` starts with."""

import time
from collections.abc import Callable
from pathlib import Path
from tempfile import NamedTemporaryFile

import polars as pl
import pyarrow as pa

from cohortsmith.benchmarks.binary import WeakOverlap
from cohortsmith.benchmarks.linked import LinkedTrial
from cohortsmith.benchmarks.linked_tables import TOTAL, WEEKS
from cohortsmith.benchmarks.scenario import Scenario, ScenarioPopulation
from cohortsmith.errors import NotFoundError, UnavailableError
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.registry.creation import Retry
from cohortsmith.registry.jobs import Job
from cohortsmith.registry.registry import Registry
from cohortsmith.spec.queries import SampleRequest
from cohortsmith.spec.study import FitRequest, Study
from cohortsmith.tables.options import ReadOptions
from cohortsmith.tables.writing.text import write_csv

NAME, TRIAL = "example", "example-trial"

# The benchmark that it comes from, its rows, its study and its true effect.
Example = tuple[str, pa.Table, Study, float]


def _rows(scenario: Scenario, n: int) -> pa.Table:
    cohort = Cohort(ScenarioPopulation(scenario), SampleRequest(n=n), 0, "body")
    return pa.Table.from_batches(cohort.batches())


def _observational() -> Example:
    scenario = WeakOverlap()
    return scenario.name, _rows(scenario, 5000), scenario.study(), scenario.truth()[0].estimate


def _trial() -> Example:
    """One row for each patient, with the first and the last score. Some have left by then."""
    scenario, score, week = LinkedTrial(), pl.col(TOTAL), pl.col("week")
    patients = pl.DataFrame(_rows(scenario, 400)).group_by(patient="id", maintain_order=True)
    rows = patients.agg(
        pl.col("site", "age", "sex", "weight_kg", "arm").first(),
        symptoms_before=score.filter(week == WEEKS[0]).first(),
        symptoms_after=score.filter(week == WEEKS[-1]).first(),
    )
    study = Study(
        subject="patient",
        treatments=["arm"],
        outcomes=["symptoms_after"],
        covariates=["site", "age", "sex", "weight_kg", "symptoms_before"],
    )
    return scenario.name, rows.to_arrow(), study, scenario.truth()[-1].estimate


EXAMPLES: dict[str, Callable[[], Example]] = {NAME: _observational, TRIAL: _trial}


def submit_example(registry: Registry, name: str) -> Job | None:
    """Queues its fit, as any upload's would be, unless it exists or is on its way."""
    for state in ("queued", "running"):
        for job in registry.jobs.page(1000, None, state).items:
            if job.request.get("model") == name:
                return job
    try:
        registry.versions.get(name)
    except NotFoundError:
        return _submit(registry, name)
    return None


def _submit(registry: Registry, name: str) -> Job:
    source, rows, study, truth = EXAMPLES[name]()
    with NamedTemporaryFile() as file:
        file.writelines(write_csv(iter(rows.to_batches())))
        file.flush()
        dataset = registry.datasets.create(Path(file.name), f"{source}.csv", ReadOptions(), None)
    description = f"Fitted to the simulated benchmark {source}, whose true effect is {truth:.3g}."
    fit = FitRequest(dataset=dataset.id, model=name, study=study, description=description)
    return registry.jobs.submit(
        "fit", fit.model_dump(mode="json", exclude_unset=True), dataset.id, Retry.of(None)
    )


def wait_for_example(registry: Registry, job: Job) -> None:
    while not job.has_ended:
        time.sleep(0.2)
        job = registry.jobs.get(job.id)
    if job.state != "succeeded":
        raise UnavailableError(
            "example_failed",
            f"The example's fit {job.state}. {job.error.detail if job.error else ''}",
        )
