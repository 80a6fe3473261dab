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
    predictions,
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
        predictions,
        reports,
        power,
        privacy,
        benchmarks,
        audit,
    )
]
