"""A program written against release 0.2.0, which every later release must run as it is.

python program.py PART...

It uses what that release added, and works in the current folder. It needs COHORTSMITH_URL and a
curator's COHORTSMITH_KEY, for a server with that release's catalogue. Each part needs `client` to
have run.
"""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import polars as pl

import cohortsmith
from cohortsmith import Client

BRIEF = {"max_steps": 20}


def run(line, *more):
    command = [Path(sys.executable).with_name("cohortsmith"), *line.split(), *more]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, (line, done.returncode, done.stderr)
    return done.stdout.strip()


def parsed(line, *more):
    return json.loads(run(line, *more, "--json"))


def difference_of_means(rows):
    means = dict(rows.group_by("x").agg(pl.col("y").mean()).iter_rows())
    return means[1] - means[0]


def client(smith):
    with Client(headers={"X-Portal": "program"}) as through:
        assert through.release() == cohortsmith.__version__
    rows = smith.sample("benchmarks/rct", n=200, seed=1, columns=["z1", "x", "y"])
    rows = rows.with_columns(high=pl.when(pl.col("y") > 1).then(pl.lit("Y")).otherwise(pl.lit("N")))
    rows.write_csv("trial.csv")
    rows.select("z1").head(7).write_csv("people.csv")

    suggested = smith.suggest("trial.csv", treatments=["x"], outcomes=["y"], covariates=["z1"])
    assert (suggested.study["treatments"], bool(suggested.reasons)) == (["x"], True)
    study = suggested.study | {"others": "all", "rules": {"keep": ["z1 > -50"]}}
    fitted = smith.fit(suggested.dataset, "whole-trial", **study, training=BRIEF, draft=True)
    assert fitted.draft
    assert not smith.publish(fitted).draft
    assert ["z1"] in [rule.columns for rule in fitted.rules if rule.declared and rule.kept]
    cohort = smith.sample(fitted, n=300, seed=1)
    assert cohort.columns == ["z1", "x", "y", "high"]
    assert ((cohort["y"] > 1) == (cohort["high"] == "Y")).all()
    smith.download(fitted, "cohort.xpt", n=20, seed=1)
    assert Path("cohort.xpt").read_bytes().startswith(b"HEADER RECORD")

    predicted = smith.predict(fitted, "people.csv", quantiles=[0.5])
    assert predicted["row"].to_list() == [1, 2, 3, 4, 5, 6, 7]
    assert {"y_1_q0.5", "in_fit", "extrapolated"} <= set(predicted.columns)
    (theirs,) = smith.effects(fitted, subjects="people.csv").effects
    assert abs(theirs.estimate - (predicted["y_1_mean"] - predicted["y_0_mean"]).mean()) < 1e-4
    smith.download_predictions(fitted, "people.csv", "predicted.parquet", quantiles=[0.5])
    assert pl.read_parquet("predicted.parquet").equals(predicted)
    (treated,) = smith.effects(fitted, among={"x": 1}).effects
    assert treated.interval[0] < treated.estimate < treated.interval[1]

    scores = smith.score("benchmarks/rct", difference_of_means, n=100, replicates=5, seed=1)
    own, unadjusted = scores.scores
    assert (own.estimator, own.replicates, own.coverage) == ("difference_of_means", 5, None)
    assert abs(own.bias - unadjusted.bias) < 1e-4
    assert {"bias", "rmse", "rmse_mc_error"} <= set(scores.to_frame().columns)

    tables = smith.sample_tables("linked@1", n=10, seed=1)
    written = smith.download_tables("linked@1", "tables", format="parquet", n=10, seed=1)
    assert len(written.files) == len(tables) == 4
    for name, table in tables.items():
        assert pl.read_parquet(f"tables/{name}.parquet").equals(table)
        assert smith.sample("linked@1", table=name, n=10, seed=1).equals(table)

    again = smith.upload(rows.head(150), same_people_as=suggested.dataset)
    assert smith.budget(again).shared_with == [suggested.dataset]


def commands(smith):
    roles = "--treatments x --outcomes y --covariates z1"
    Path("study.json").write_text(run(f"suggest trial.csv {roles}"))
    line = "fit trial.csv --model typed-whole --study study.json --others all --draft --training"
    assert run(line, json.dumps(BRIEF)) == "typed-whole@1"
    assert not parsed("models typed-whole@1 --publish")["draft"]

    predicted = pl.read_csv(run("predict typed-whole people.csv").encode())
    (theirs,) = parsed("margins typed-whole --do x=1 --subjects people.csv")["margins"]
    assert abs(theirs["mean"] - predicted["y_1_mean"].mean()) < 1e-4
    (treated,) = parsed("effects typed-whole --among x=1")["effects"]
    assert treated["estimate"] == smith.effects("typed-whole", among={"x": 1}).effects[0].estimate

    run("sample linked@1 -n 10 --seed 1 -o tables.zip")
    with zipfile.ZipFile("tables.zip") as archive:
        assert len([name for name in archive.namelist() if name.endswith(".csv")]) == 4

    line = f"synthesize trial.csv --out synthetic {roles} -n 30 --seed 1 --effect y=2 --model copy"
    run(line, "--training", json.dumps(BRIEF))
    assert pl.read_csv("synthetic/trial.csv").shape == (30, 4)
    assert {"report.html", "report.json", "study.json"} < {
        path.name for path in Path("synthetic").iterdir()
    }
    assert abs(smith.effects("copy").effects[0].estimate - 2) < 1e-3


if __name__ == "__main__":
    with Client() as connection:
        for part in sys.argv[1:]:
            {f.__name__: f for f in (client, commands)}[part](connection)
            print(part)
