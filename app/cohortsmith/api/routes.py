"""The routes of the service's resources."""

from cohortsmith.api import (
    analysis,
    archives,
    benchmarks,
    datasets,
    derivations,
    fits,
    jobs,
    models,
    power,
    privacy,
    reports,
    samples,
    suggestions,
)

ROUTERS = [
    module.router
    for module in (
        datasets,
        suggestions,
        fits,
        jobs,
        models,
        derivations,
        archives,
        samples,
        analysis,
        reports,
        power,
        privacy,
        benchmarks,
    )
]
