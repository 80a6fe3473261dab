"""An example for every request in the OpenAPI document.

They use the model that `serve --example` fits. Only ids have to be filled in.
"""

from typing import Any

_ID = "0123456789abcdef01234567"
_ABOUT = (
    "The examples use the model `example`, which `cohortsmith serve --example` fits. Replace an "
    "example's dataset or job id with one that an earlier request returned."
)
_TABLE = "z1,z2,x,y\n" + "".join(
    f"{k % 7 * 0.7:.1f},{k % 11 * 0.3:.1f},{k % 2},{2 * (k % 2) + k % 7 * 0.4 + k % 5 * 0.3:.1f}\n"
    for k in range(40)
)
_ARMS = {"treated": {"x": 1}, "control": {"x": 0}}
_FEW = {"n": 5, "seed": 1}

# By the collection that the path begins with.
_PATH_PARAMETERS = {
    "datasets": {"id": f"ds_{_ID}"},
    "jobs": {"id": f"job_{_ID}"},
    "models": {"ref": "example", "name": "example", "alias": "stable"},
    "benchmarks": {"name": "rct"},
}
_PARAMETERS: dict[str, dict[str, Any]] = {
    "POST /v1/datasets": {"name": "trial.csv"},
    "GET /v1/jobs/{id}": {"wait": 30},
    "DELETE /v1/models/{ref}": {"ref": "imported@1"},
    "POST /v1/models/{ref}/publish": {"ref": "example@1"},
    "POST /v1/models/{ref}/predictions": {"ref": "trial@1"},
    "POST /v1/models/{name}/versions": {"name": "imported"},
    "GET /v1/models/{ref}/samples": _FEW | {"do": {"do.x": "1"}},
    "GET /v1/benchmarks/{name}/samples": _FEW,
}
_BODIES: dict[str, dict[str, Any]] = {
    "POST /v1/studies/suggest": {
        "From the table alone": {"datasets": [f"ds_{_ID}"]},
        "With the treatment settled": {"datasets": [f"ds_{_ID}"], "treatments": ["x"]},
    },
    "POST /v1/fits": {
        "A study of the example upload": {
            "dataset": f"ds_{_ID}",
            "model": "trial",
            "study": {"treatments": ["x"], "outcomes": ["y"], "covariates": ["z1", "z2"]},
        },
        "A private fit, within bounds that are known without the rows": {
            "dataset": f"ds_{_ID}",
            "model": "private-trial",
            "study": {"treatments": ["x"], "outcomes": ["y"], "covariates": ["z1"]},
            "privacy": {
                "epsilon": 1,
                "delta": 1e-6,
                "domain": {
                    "z1": {"min": 0, "max": 5, "decimals": 1},
                    "x": {"levels": [0, 1]},
                    "y": {"min": 0, "max": 10},
                },
            },
        },
    },
    "PUT /v1/datasets/{id}/budget": {"For all releases together": {"epsilon": 4, "delta": 1e-6}},
    "PUT /v1/models/{name}/aliases/{alias}": {"The first version": {"version": 1}},
    "POST /v1/models/{ref}/derive": {
        "Set an effect": {
            "model": "chosen",
            "margin": {"y": {"measure": "difference", "value": 0.5}},
        },
        "A randomised trial with a margin in full": {
            "model": "randomised",
            "margin": {"y": {"family": "normal", "mean": "1 + 2*x", "sd": 1}},
            "assignment": {"randomize": {"0": 0.5, "1": 0.5}},
        },
        "Private covariates and treatments, with outcomes that are not": {
            "model": "private-covariates",
            "privacy": {
                "epsilon": 1,
                "delta": 1e-6,
                "domain": {"x": {"levels": [0, 1]}}
                | {f"{kind}{k}": {"min": -5, "max": 5} for kind in "ic" for k in range(1, 6)},
            },
        },
    },
    "POST /v1/models/{ref}/samples": {
        "A cohort": _FEW,
        "Eligible subjects, all treated": _FEW | {"given": "c1 > 0", "do": {"x": 1}},
        "A rule": _FEW | {"do": {"x": {"rule": "c1 > 0"}}},
        "Both potential outcomes": _FEW | {"potential_outcomes": _ARMS, "extras": ["propensity"]},
    },
    "POST /v1/models/{ref}/margins": {
        "Each arm, with quantiles": {"do": list(_ARMS.values()), "quantiles": [0.025, 0.5, 0.975]}
    },
    "POST /v1/models/{ref}/effects": {
        "The average effect": _ARMS,
        "The effect on the treated": _ARMS | {"among": {"x": 1}},
        "The difference in medians": _ARMS | {"measure": "quantile_difference", "quantiles": [0.5]},
    },
    "POST /v1/models/{ref}/predictions": {
        "Both arms, with a range": {
            "subjects": f"ds_{_ID}",
            "potential_outcomes": _ARMS,
            "quantiles": [0.1, 0.9],
        }
    },
    "POST /v1/models/{ref}/power": {
        "Two sizes of trial": {"n": [20, 40], "replicates": 200, "seed": 0}
    },
    "POST /v1/benchmarks/{name}/samples": {"A cohort": _FEW},
}


def add_examples(document: dict[str, Any]) -> None:
    document["info"]["description"] = _ABOUT
    for path, operations in document["paths"].items():
        collection = path.removeprefix("/v1/").partition("/")[0]
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            values = _PATH_PARAMETERS.get(collection, {}) | _PARAMETERS.get(route, {})
            for parameter in operation.get("parameters", []):
                if parameter["name"] in values:
                    parameter["example"] = values[parameter["name"]]
                else:
                    # Swagger UI would send it unasked.
                    parameter["schema"].pop("examples", None)
            if route in _BODIES:
                content = operation["requestBody"]["content"]["application/json"]
                content["examples"] = _named(_BODIES[route])
    upload = document["paths"]["/v1/datasets"]["post"]["requestBody"]
    text = {"schema": {"type": "string"}, "examples": _named({"A made-up trial": _TABLE})}
    upload["content"] = upload["content"] | {"text/csv": text}
    archive = document["paths"]["/v1/models/{name}/versions"]["post"]["requestBody"]
    archive["description"] = "For example, the file that GET /v1/models/example/archive gives."


def _named(examples: dict[str, Any]) -> dict[str, Any]:
    return {summary: {"summary": summary, "value": value} for summary, value in examples.items()}
