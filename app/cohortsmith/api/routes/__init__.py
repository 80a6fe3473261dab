"""One thin module for each resource. `console` and `operations` are mounted apart."""

from cohortsmith.api.routes import (
    analysis,
    archives,
    audit,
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
        audit,
    )
]
