"""A program written against release 0.1.0, which every later release must run as it is.

python program.py PART...

It works in the current folder, and needs COHORTSMITH_URL and a curator's COHORTSMITH_KEY. The part
`operating` also needs the server's COHORTSMITH_DATA_DIR. Each part needs `client` to have run.
"""

import io
import json
import socket
import subprocess
import sys
from pathlib import Path

import polars as pl

import cohortsmith
from cohortsmith import Client, ClientError
from cohortsmith.client import (
    ApiError,
    Batches,
    Dataset,
    JobFailedError,
    UnreachableError,
    Version,
    WaitTimeoutError,
)

STUDY = {"treatments": ["x"], "outcomes": ["y"], "covariates": ["z1"]}
BRIEF = {"max_steps": 20}
DOMAIN = {"x": {"levels": [0, 1]}, "y": {"min": -20, "max": 20}, "z1": {"min": -6, "max": 6}}
ARMS = {"a": {"x": 1}, "b": {"x": 0}}


def raised(kind, function, *arguments, **keywords):
    try:
        function(*arguments, **keywords)
    except kind as error:
        caught = error
    else:
        raise AssertionError(f"{function} raised no {kind}")
    assert isinstance(caught, ClientError)
    assert caught.detail
    return caught


def run(line, *more, code=0, stdin=None):
    command = [Path(sys.executable).with_name("cohortsmith"), *line.split(), *more]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=300)
    assert done.returncode == code, (line, done.returncode, done.stderr)
    return done.stdout.strip()


def parsed(line, *more):
    return json.loads(run(line, *more, "--json"))


def client(smith):
    scenario = smith.benchmark("weak-overlap", beta=0.5)
    assert (scenario.parameters["beta"], scenario.study["treatments"]) == (0.5, ["x"])
    assert scenario.truth[0].estimate == 2
    rows = smith.sample("benchmarks/rct", n=200, seed=1, columns=["z1", "x", "y"])
    rows.write_csv("trial.csv")

    dataset = smith.upload(Path("trial.csv"), name="trial", delimiter=",", missing=["?"])
    assert isinstance(dataset, Dataset)
    assert (dataset.name, dataset.rows, dataset.warnings) == ("trial", 200, [])
    assert [(c.name, c.type, c.missing) for c in dataset.columns][1] == ("x", "binary", 0)
    assert smith.dataset(dataset.id).sha256 == dataset.sha256
    assert dataset.id in [each.id for each in smith.datasets()]

    fitted = smith.fit(dataset, "program", **STUDY, training=BRIEF, seed=3, description="First")
    assert isinstance(fitted, Version)
    assert (fitted.ref, fitted.description) == ("program@1", "First")
    assert (fitted.privacy["scope"], fitted.lineage["subjects_used"]) == ("none", 200)
    assert smith.set_alias(fitted, "stable").aliases == ["stable"]
    assert {m.name: m.aliases for m in smith.models()}["program"] == {"stable": 1}

    job = smith.start_derive(
        "program@stable", margin={"y": {"measure": "difference", "value": 0.5}}
    )
    job = smith.wait(job, timeout=300)
    assert (job.state, job.has_ended, job.result["model"]) == ("succeeded", True, "program@2")
    assert smith.job(job.id).kind == "derive"
    assert job.id in [each.id for each in smith.jobs(state="succeeded", limit=None)]
    assert [each.version for each in smith.versions("program")] == [2, 1]
    assert smith.version("program").lineage["parent"] == "program@1"

    effects = smith.effects("program", treated={"x": 1}, control={"x": 0}, measure="difference")
    assert (effects.model, effects.privacy_scope) == ("program@2", "none")
    assert abs(effects.effects[0].estimate - 0.5) < 1e-3
    assert {"outcome", "estimate", "interval.low", "mc_error"} <= set(effects.to_frame().columns)
    margins = smith.margins(fitted, do={"x": 1}, quantiles=[0.5], level=0.9)
    (margin,) = margins.margins
    assert margin.interval[0] < margin.mean < margin.interval[1]
    assert margins.to_frame()["quantiles.0.5"].to_list() == [margin.quantiles["0.5"]]

    cohort = smith.sample(fitted, n=20, seed=1)
    assert (cohort.columns, cohort.height) == (["z1", "x", "y"], 20)
    assert smith.sample(fitted, n=5, seed=1, offset=15).equals(cohort.tail(5))
    asked = {"given": "z1 > 0", "potential_outcomes": ARMS, "extras": ["propensity"]}
    treated = smith.sample(fitted, n=20, do={"x": 1}, censoring=False, **asked)
    assert treated["z1"].min() > 0
    assert treated["y"].to_list() == treated["y_a"].to_list() != treated["y_b"].to_list()
    with smith.sample_batches(fitted, n=20, seed=1) as batches:
        assert isinstance(batches, Batches)
        assert (batches.model, batches.seed, batches.privacy_scope) == ("program@1", 1, "none")
        assert pl.concat(batches).equals(cohort)
    written = smith.download(fitted, "cohort.parquet", n=20, seed=1)
    assert (written.seed, written.size) == (1, Path("cohort.parquet").stat().st_size)
    assert pl.read_parquet("cohort.parquet").equals(cohort)
    smith.download(fitted, file := io.BytesIO(), format="ndjson", n=20, seed=1)
    assert list(map(json.loads, file.getvalue().splitlines())) == cohort.to_dicts()

    smith.export_version(fitted, "program.zip")
    copy = smith.import_version("program.zip", "program-copy")
    assert smith.sample(copy, n=20, seed=1).equals(cohort)
    smith.delete_version(copy)
    smith.delete_alias("program", "stable")

    error = raised(ApiError, smith.version, "program@stable")
    assert (error.status, bool(error.request_id)) == (404, True)
    error = raised(ApiError, smith.sample, fitted, columns=["absent"])
    assert (error.status, error.code) == (422, "invalid_request")
    assert error.errors[0].loc == ["body", "columns", 0]

    printed = run("sample program@1 -n 20 --seed 1")
    assert pl.read_csv(printed.encode()).equals(cohort)
    assert parsed("models program@1")["description"] == "First"
    run("models absent", code=4)


def jobs(smith):
    """The client's calls that wait longest."""
    power = smith.power("program@1", [20, 60], replicates=20, analysis="adjusted", seed=1)
    assert (power.model, power.outcome, power.test) == ("program@1", "y", "ancova")
    assert power.to_frame()["n"].to_list() == [each.n for each in power.power] == [20, 60]
    assert {"title", "verdict"} <= smith.report("program@1")["scores"][0].keys()
    assert smith.download_report("program@1", "report.html").size > 1000

    job = smith.start_power("program@1", [50_000], replicates=1000)
    assert raised(WaitTimeoutError, smith.wait, job, timeout=0).job.id == job.id
    assert smith.cancel(job).state == "cancelled"
    assert raised(JobFailedError, smith.wait, job.id).code == "cancelled"

    options = smith.privacy_options()
    assert {"tree", "star", "neural"} <= {each.name for each in options.generators}
    assert {"none", "covariates_only", "full"} <= {each.name for each in options.scopes}
    dataset = smith.dataset_id(smith.sample("program@1", n=300, seed=2))
    assert smith.set_budget(dataset, epsilon=5, delta=1e-6).spent == 0
    privacy = {"epsilon": 4, "delta": 1e-6, "generator": "star", "domain": DOMAIN}
    job = smith.wait(smith.start_fit(dataset, "program-private", **STUDY, privacy=privacy))
    budget = smith.budget(dataset)
    assert [(c.job, c.epsilon, c.model) for c in budget.charges] == [
        (job.id, 4, "program-private@1")
    ]
    assert 0 < budget.remaining < 4
    error = raised(ApiError, smith.fit, dataset, "program-private", **STUDY, privacy=privacy)
    assert (error.status, error.code) == (409, "budget_exceeded")
    derived = smith.derive("program-private", assignment={"randomize": {"0": 0.5, "1": 0.5}})
    assert derived.privacy["scope"] == "full"
    smith.delete_dataset(dataset)
    assert raised(ApiError, smith.dataset, dataset).status == 404


def commands(smith):
    assert run("--version") == cohortsmith.__version__
    dataset = run("upload - --name piped", stdin=Path("trial.csv").read_text())
    assert parsed(f"datasets {dataset}")["rows"] == 200
    study = "--treatments x --outcomes y --covariates z1 --seed 3 --training"
    assert run(f"fit {dataset} --model typed-in {study}", json.dumps(BRIEF)) == "typed-in@1"
    job = run("derive typed-in --effect y=1.5 --randomize 0=0.5 --randomize 1=0.5 --no-wait")
    assert parsed(f"jobs {job} --wait --timeout 300")["result"]["model"] == "typed-in@2"
    effects = parsed("effects typed-in --treated x=1 --control x=0 --level 0.9")
    assert abs(effects["effects"][0]["estimate"] - 1.5) < 1e-3
    assert parsed("margins typed-in --do x=1")["margins"][0]["do"] == {"x": 1}
    line = "sample typed-in -n 9 --seed 4 -o rows.parquet --columns z1,x --no-censoring --do"
    assert parsed(line, "x.rule=z1 > 0")["seed"] == 4
    rows = pl.read_parquet("rows.parquet")
    assert rows["x"].to_list() == [int(z > 0) for z in rows["z1"]]
    assert [p["n"] for p in parsed("power typed-in -n 20,40 --replicates 10")["power"]] == [20, 40]
    assert parsed("report program@1 -o page.html")["model"] == "program@1"
    assert "<html" in Path("page.html").read_text()
    assert parsed("models typed-in@1 --alias first")["aliases"] == ["first"]
    assert run("export typed-in@first") == "typed-in-1.zip"
    assert run("import typed-in-1.zip --model typed-in") == "typed-in@3"
    run("models typed-in@3 --delete")
    assert [each["version"] for each in parsed("models typed-in --versions")] == [2, 1]
    assert parsed(f"budget {dataset} --epsilon 2 --delta 1e-6")["epsilon"] == 2
    assert parsed("privacy")["default"] == "neural"

    run("upload absent.csv", code=1)
    run("sample typed-in --columns absent", code=2)
    run("models --key wrong", code=3)
    job = smith.start_power("program@1", [50_000], replicates=1000).id
    run(f"jobs {job} --wait --timeout 0", code=7)
    run(f"jobs {job} --cancel")
    run(f"jobs {job} --wait", code=5)


def operating(smith):
    key = run("keys create --role reader --name program")
    assert "program" in run("keys list")
    with Client(smith.url, key, timeout=60, retries=0, progress=False) as reader:
        assert reader.sample("program@1", n=3).height == 3
        assert raised(ApiError, reader.datasets).status == 403
        run(f"keys revoke {key}")
        assert raised(ApiError, reader.models).code == "unauthorized"
    run("migrate")

    # A port of its own, on which nothing listens.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        with Client(url=url, retries=0) as nowhere:
            raised(UnreachableError, nowhere.models)
        run(f"models --url {url}", code=6)


if __name__ == "__main__":
    with Client() as connection:
        for part in sys.argv[1:]:
            {f.__name__: f for f in (client, jobs, commands, operating)}[part](connection)
            print(part)
