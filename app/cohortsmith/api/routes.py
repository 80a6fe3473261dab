"""The routes of the service's resources."""

from cohortsmith.api import analysis, benchmarks, datasets, fits, jobs, models, samples

ROUTERS = [
    module.router for module in (datasets, fits, jobs, models, samples, analysis, benchmarks)
]
