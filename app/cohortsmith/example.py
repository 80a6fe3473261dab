"""The model that `serve --example` starts with."""

import time
from pathlib import Path
from tempfile import NamedTemporaryFile

from cohortsmith.benchmarks.binary import WeakOverlap
from cohortsmith.benchmarks.scenario import ScenarioPopulation
from cohortsmith.errors import NotFoundError, UnavailableError
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.registry.creation import Retry
from cohortsmith.registry.jobs import Job
from cohortsmith.registry.registry import Registry
from cohortsmith.spec.queries import SampleRequest
from cohortsmith.spec.study import FitRequest
from cohortsmith.tables.options import ReadOptions
from cohortsmith.tables.writing.text import write_csv

NAME = "example"


def submit_example(registry: Registry) -> Job | None:
    """Queues its fit, as any upload's would be, unless it exists or is on its way."""
    for state in ("queued", "running"):
        for job in registry.jobs.page(1000, None, state).items:
            if job.request.get("model") == NAME:
                return job
    try:
        registry.versions.get(NAME)
    except NotFoundError:
        return _submit(registry)
    return None


def _submit(registry: Registry) -> Job:
    scenario = WeakOverlap()
    cohort = Cohort(ScenarioPopulation(scenario), SampleRequest(n=5000), 0, "body")
    with NamedTemporaryFile() as file:
        file.writelines(write_csv(cohort.batches()))
        file.flush()
        dataset = registry.datasets.create(
            Path(file.name), f"{scenario.name}.csv", ReadOptions(), None
        )
    description = f"Fitted to the simulated benchmark {scenario.name}, whose true effect is 2."
    fit = FitRequest(
        dataset=dataset.id, model=NAME, study=scenario.study(), description=description
    )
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
