"""Versions that together hold every stored part, and the requests whose answers must last."""

import io
import json
from dataclasses import dataclass, field, replace
from urllib.parse import urlencode

import numpy as np
import pandas as pd

from tests.support import courses, designs, ruled, studies
from tests.support.deriving import derive
from tests.support.linked import uploaded_trial
from tests.support.private import between, design, levels
from tests.support.server import body

# Past the first block of any model, and far enough past the 16th to lie inside a joined one.
SECOND_BLOCK, JOINED_BLOCK = 9000, 22 * 8192 - 3
REPORTED = ("clinic", "ward", "dose", "narrow-tables", "private-clinic", "narrow-private-g-star")
COSTLY_MEANS = ("narrow-student_t", "narrow-gamma", "narrow-poisson", "clinic-clones")
POWERED = {"narrow": {"analysis": "adjusted"}, "event-time": {}, "weeks": {"summary": "mean"}}


@dataclass(frozen=True)
class Questions:
    """What a study can be asked, as the fields of queries."""

    treated: dict
    control: dict
    rule: dict
    given: str | None = None
    at: dict = field(default_factory=dict)
    extras: tuple = ("propensity", "conditional_means")
    measures: tuple = ()
    of_margins: dict = field(default_factory=dict)

    def paths(self, source):
        yield from self.sample_paths(source)
        yield f"/v1/{source}/margins {json.dumps({'do': self.treated} | self.of_margins)}"
        contrast = _under("treated", self.treated) | _under("control", self.control)
        for fields in ({}, *self.measures):
            yield _path(f"{source}/effects", contrast | fields)

    def sample_paths(self, source, query=()):
        arms = _under("potential_outcomes.a", self.treated)
        arms |= _under("potential_outcomes.b", self.control)
        requests = [
            {"n": 16},
            {"do." + name: value for name, value in (self.rule or self.treated).items()},
            arms | {"extras": self.extras, "censoring": "false"},
            {"offset": SECOND_BLOCK} | _under("do", self.control),
            *([{"given": self.given, "offset": 1020}] if self.given else []),
            *([_under("at", self.at)] if self.at else []),
        ]
        for seed, fields in enumerate(requests, 1):
            common = {"n": 6, "seed": seed, "format": "arrow"}
            yield _path(f"{source}/samples", common | dict(query) | fields)


def _under(prefix, fields):
    return {f"{prefix}.{name}": value for name, value in fields.items()}


def _path(route, fields):
    return f"/v1/{route}?{urlencode(fields, doseq=True)}"


QUANTILES = {"measure": "quantile_difference", "quantiles": [0.25, 0.5]}
OF_EVENTS = ({"measure": "hazard_ratio"}, {"measure": "rmst_difference"})
X = Questions({"x": 1}, {"x": 0}, {"x.rule": "z > 0"}, "z > 0")
OVER_VISITS = Questions({"x": [1, 0, 1, 1]}, {"x": 0}, {"x.rule": "z > lag(x, 1)"})
EVENT = replace(X, extras=("propensity",), measures=OF_EVENTS)
INDICATOR = replace(OVER_VISITS, extras=("propensity",), measures=OF_EVENTS[:1])
DOSE = Questions(
    {"dose": 3}, {"dose": 1}, {"dose.rule": "2 + z2 / 4"}, "z2 > 0", extras=("conditional_means",)
)
TWO_STAGES = replace(DOSE, treated={"x": 1, "dose": 3}, control={"x": 0, "dose": 2}, given=None)
TWO_STAGES = replace(TWO_STAGES, rule={"dose.rule": "2 + x + z / 4"})
CLINIC = Questions({"arm": "high"}, {"arm": "placebo"}, {}, "weight > 70")
WARD = Questions({"arm": "drug"}, {"arm": "control"}, {"arm.rule": "age > 60"}, "age > 60")


def populate(api):
    """Returns the paths whose answers must last, for each version, dataset and scenario."""
    questions = {}
    for name, data, study, asked, rest in (*_ordinary_fits(), *_private_fits()):
        api.fit(data, name, study, **rest)
        questions[name] = asked
    dataset, study = uploaded_trial(api, 120)
    api.finish(api.start_fit(dataset, "linked", study, training=studies.BRIEF))
    for name, parent, changes in _derivations(api):
        derive(api, f"{parent}@1", name, **changes)
        # Beside the difference, only the measure that was chosen is of interest.
        chosen = {margin.get("measure") for margin in changes.get("margin", {}).values()}
        measures = [m for m in questions[parent].measures if m["measure"] in chosen]
        questions[name] = replace(questions[parent], measures=tuple(measures[:1]), of_margins={})
        if name in COSTLY_MEANS:
            questions[name] = replace(questions[name], extras=("propensity",), measures=())
    paths = {
        name: [f"/v1/models/{name}@1", *asked.paths(f"models/{name}@1")]
        for name, asked in questions.items()
    }
    # A rate that varies with time makes every answer slow, so only its plain rows are kept.
    del paths["event-time-rising"][2:]
    joined = {"n": 6, "seed": 1, "format": "arrow", "offset": JOINED_BLOCK}
    paths["narrow"].append(_path("models/narrow@1/samples", joined))
    people = api.upload(pd.DataFrame({"z": [-1.5, 0, 0.7], "w0": [0.3, -2, 1]}))["id"]
    theirs = {"subjects": people, "format": "arrow"}
    paths["varying"] += [
        f"/v1/models/varying@1/predictions {json.dumps(theirs)}",
        _path("models/varying@1/effects", {"subjects": people}),
    ]
    paths["linked"] = ["/v1/models/linked@1", "/v1/models/linked@1/effects"]
    for table in (study["table"], *study["tables"]):
        asked = {"n": 6, "seed": 1, "format": "arrow", "table": table, "offset": 1000}
        paths["linked"].append(_path("models/linked@1/samples", asked))
    for name in REPORTED:
        body(api.get(f"/v1/models/{name}@1/report"))
        paths[name].append(f"/v1/models/{name}@1/report?wait=0")
    for name, fields in POWERED.items():
        order = {"n": [20, 40], "replicates": 20} | fields
        job = body(api.post(f"/v1/models/{name}@1/power", json=order), 202)
        api.finish(job)
        paths[name].append(f"/v1/jobs/{job['id']}")
    datasets = body(api.get("/v1/datasets"))["items"]
    paths["datasets"] = [
        f"/v1/datasets/{dataset['id']}{part}" for dataset in datasets for part in ("", "/budget")
    ]
    for scenario in body(api.get("/v1/benchmarks"))["items"]:
        paths[f"benchmarks/{scenario['name']}"] = list(_scenario_paths(api, scenario))
    paths["benchmarks/rct"].append(_path("benchmarks/rct/samples", joined))
    return paths


def _scenario_paths(api, scenario):
    source = f"benchmarks/{scenario['name']}"
    yield _path(f"{source}/samples", {"n": 8, "seed": 0, "format": "arrow"})
    others = {"p": 7, "visits": 3, "beta": 1.5}
    query = {name: others[name] for name in scenario["parameters"]}
    yield f"/v1/{source}"
    if query:
        yield _path(source, query)
    about = body(api.get(_path(source, query)))
    study, truth = about["study"], about["truth"][0]
    is_simple = not {"visit", "early_treatments"} & study.keys()
    baseline = study.get("baseline") or (study["covariates"] if is_simple else [])
    numbers = [name for name in baseline if name != "site"]
    given = f"{numbers[0]} > 0" if numbers else None
    at = dict.fromkeys(study.get("modifiers", []), 1)
    extras = ["conditional_means"] if study.get("outcomes") else []
    for extra in ("propensity", *extras[:1]):
        fields = {"n": 1, "extras": extra} | _under("potential_outcomes.a", truth["treated"])
        # Which extras a scenario has is its own affair.
        offered = api.get(_path(f"{source}/samples", query | fields)).status_code != 422
        extras = [e for e in extras if e != extra] + [extra] * offered
    asked = Questions(truth["treated"], truth["control"], {}, given, at, tuple(extras))
    yield from asked.sample_paths(source, query)


def _ordinary_fits():
    brief, random = {"training": studies.BRIEF}, np.random.default_rng(0)
    asked = replace(X, measures=(QUANTILES,), of_margins={"quantiles": [0.1, 0.5]})
    yield "narrow", studies.tiny(60), studies.TINY, asked, brief

    measures = (
        {"measure": "odds_ratio", "outcomes": "cured", "at.sex": "F"},
        {"measure": "ratio", "outcomes": "visits", "given": "age > 50"},
    )
    asked = replace(CLINIC, at={"sex": "F", "age": 60}, measures=measures)
    yield "clinic", studies.clinic(150, 0), studies.CLINIC, asked, brief

    rows = studies.tiny(80).assign(
        grade=random.integers(1, 4, 80),
        stage=pd.Categorical(random.choice(["I", "II", "III"], 80), ["I", "II", "III"], True),
        seen=pd.Timestamp("2021-01-01") + pd.to_timedelta(random.integers(0, 10**7, 80), "s"),
        born=(pd.Timestamp("1960-01-01") + pd.to_timedelta(random.integers(0, 9999, 80), "D")).date,
        odd=2 * random.integers(10, 90, 80) + 1,
        smokes=random.random(80) < 0.4,
        height=random.normal(170, 9, 80).astype("float32"),
    )
    rows["pain"] = np.digitize(rows.pop("y"), [-0.5, 0.5, 1.5]).astype("int8")
    study = {
        "treatments": ["x"],
        "outcomes": ["pain"],
        "covariates": ["z", "grade", "stage", "seen", "born", "odd", "smokes", "height"],
        "modifiers": ["grade"],
        "types": {"pain": "ordinal"},
        "reference": {"x": 1},
        "where": "z > -2",
    }
    yield "typed", rows.to_parquet(), study, replace(X, at={"grade": 2}), brief

    asked = Questions({"arm": "drug"}, {"arm": "placebo"}, {}, "bmi > 25")
    yield "whole", ruled.subject_table(300, 0), ruled.SUBJECTS, asked, brief
    asked = Questions({"arm": 1}, {"arm": 0}, {}, "base > 8")
    yield "whole-visits", ruled.visit_table(150, 0), ruled.VISITS, asked, brief

    # Trained for long enough that h has outputs for the arms, and wide enough to skip inputs.
    z = random.normal(size=(1000, 24)).round(2)
    x = 1 * (z[:, 0] + random.logistic(size=1000) > 0)
    y = z[:, 0] + z[:, 1] ** 2 + x * (1 + z[:, 0]) + random.normal(size=1000)
    rows = pd.DataFrame(z, columns=["z", *(f"w{k}" for k in range(23))]).assign(x=x, y=y.round(2))
    trained = {"training": {"max_steps": 100}}
    asked = replace(X, measures=({"among.x": 1},))
    yield "wide", rows, studies.TINY | {"covariates": list(rows.columns[:-2])}, asked, trained
    yield "varying", rows, studies.TINY | {"covariates": ["z", "w0"]}, asked, trained

    rows = studies.tiny(120).assign(site=np.arange(120) % 15)
    yield "clustered", rows, studies.TINY | {"cluster": "site"}, X, brief
    yield "entering", designs.delayed_entry(150, 0).to_pandas(), designs.ENTERING, EVENT, brief

    rows = studies.combination(100, 0)
    study = {"treatments": ["dose"], "outcomes": ["y"], "covariates": ["z1", "z2"]}
    yield "dose", rows, study, DOSE, brief
    pre_additive = {"training": studies.BRIEF | {"margin_form": "pre_anm"}}
    asked = replace(DOSE, at={"z1": 0.5}, measures=(QUANTILES,))
    yield "pre-additive", rows, study | {"modifiers": ["z1"]}, asked, pre_additive

    staged = design("two stages", 80)
    # A dose that the covariate fixed would make that its twin, and no covariate.
    rows = staged.rows.assign(dose=(staged.rows.dose + random.random(80)).round(1))
    yield "two-stages", rows, staged.study, TWO_STAGES, brief

    # Nobody is treated at the first visit, where the outcome is constant; the third lacks it.
    rows = design("visits", 60).rows
    rows = rows.assign(
        x=rows.x * (rows.visit > 0),
        y=(rows.y.round(1) * (rows.visit > 0)).where(rows.visit != 2),
        visit="Week " + (4 * rows.visit).astype(str),
    )
    study = studies.TINY | {"subject": "id", "visit": "visit"}
    yield "weeks", rows, study, replace(OVER_VISITS, treated={"x": [0, 1, 0, 1]}), brief

    people = studies.tiny(80).assign(id=range(80))
    rows = pd.concat(
        people.assign(week=week, y=(people.z + week * people.x + random.normal(size=80)).round(1))
        for week in (-1, 0, 1, 2)
    )
    study = studies.TINY | {"subject": "id", "visit": "week", "treatment_starts": 1}
    yield "pre-treatment", rows, study, X, brief

    indicated = design("indicator", 80)
    yield "indicator", indicated.rows, indicated.study, INDICATOR, brief

    timed = design("event time", 80)
    rows = timed.rows.assign(e=timed.rows.e.map({1: "died"}))
    study = timed.study | {"event": {"status": "e", "value": "died", "time": "t"}, "visits": None}
    yield "event-time", rows, study, EVENT, brief

    rows = courses.ward(90, 0)
    yield "ward", rows, courses.WARD, replace(WARD, measures=OF_EVENTS), brief

    # The final time and status on every row, in a file that labels its codes.
    final = rows.groupby("patient")[["stop", "status"]].transform("last")
    rows = rows.assign(stop=final.stop, status=(final.status == "died").astype("int8"))
    file, labels = io.BytesIO(), {"status": {0: "censored", 1: "died"}}
    rows.to_stata(file, write_index=False, value_labels=labels, variable_labels={"age": "Age"})
    study = courses.WARD | {"outcomes": [], "covariates": ["age"], "modifiers": ["age"]}
    study["event"] = {"status": "status", "value": "died", "time": "stop"}
    asked = replace(WARD, at={"age": 55}, extras=("propensity",))
    yield "final-status", file.getvalue(), study, asked, brief


def _private_fits():
    for name, kind, generator, asked in [
        ("private-clinic", "one time point", "neural", CLINIC),
        ("private-two-stages", "two stages", "star", TWO_STAGES),
        ("private-visits", "visits", "tree", OVER_VISITS),
        ("private-indicator", "indicator", "star", INDICATOR),
        ("private-event-time", "event time", "tree", EVENT),
        ("private-ward", "visits and events", "neural", WARD),
    ]:
        chosen = design(kind, 200)
        study = chosen.study
        if kind == "one time point":
            study = study | {
                "outcomes": ["change", "cured", "severity", "visits"],
                "covariates": ["sex", "weight", "site", "enrolled"],
                "modifiers": ["sex"],
            }
            asked = replace(asked, at={"sex": "M"})
        yield name, chosen.rows, study, asked, {"privacy": chosen.privacy(generator, 50.0)}


def _effect(measure, value, **rest):
    return {"measure": measure, "value": value} | rest


def _family(family, **parameters):
    return {"family": family} | parameters


def _derivations(api):
    """Each one's name, its parent and its changes."""

    def private(generator, **domain):
        return {"privacy": {"epsilon": 50, "delta": 1e-6, "generator": generator, "domain": domain}}

    narrow = {"x": levels(0, 1), "z": between(-8, 8, decimals=2)}
    older = {"dataset": api.upload(studies.tiny(40, 1).assign(z=lambda rows: rows.z + 1))["id"]}
    copula = {"dependence": {"correlations": {"z": 0.4}}}
    halves = {"assignment": {"randomize": {"0": 0.3, "1": 0.7}}}

    yield "narrow-tables", "narrow", {"margin": {"y": _effect("difference", 0.5)}}
    yield "narrow-chained", "narrow-tables", {"assignment": {"strength": 2}, "population": older}
    yield "narrow-randomised", "narrow", halves
    yield "narrow-population", "narrow", {"population": older}
    yield "narrow-weakened", "narrow", {"dependence": {"strength": 0.5}}
    for margin in [
        _family("laplace", mean="x", scale=1),
        _family("student_t", mean="2 * x", scale=1, df=5),
        _family("lognormal", meanlog="x / 2", sdlog=0.5),
        _family("gamma", mean="1 + x", shape=3),
        _family("poisson", mean="2 + x"),
    ]:
        yield f"narrow-{margin['family']}", "narrow", {"margin": {"y": margin}}
    for generator in ("tree", "star", "neural"):
        yield f"narrow-private-g-{generator}", "narrow", private(generator, **narrow)
    normal = {"margin": {"y": _family("normal", mean="2 * x", sd=1)}}
    yield "narrow-specified", "narrow-private-g-tree", normal | copula

    margin = {
        "change": _effect("difference", {"low": -1, "high": -2}),
        "cured": _family("bernoulli", p="0.3 + 0.2 * (arm == 'high')"),
        "severity": _effect("odds_ratio", 0.5),
        "visits": _family("negative_binomial", mean="2 + age / 50", size=4),
        "cost": _effect("ratio", 1.2),
    }
    yield "clinic-clones", "clinic", {"margin": margin}
    yield "typed-tables", "typed", {"margin": {"pain": _effect("odds_ratio", 2)}}
    yield "dose-tables", "dose", {"margin": {"y": _effect("difference", 0.3)}}
    yield "pre-additive-clones", "pre-additive", {"margin": {"y": _effect("difference", 0.3)}}
    changes = {"margin": {"y": _effect("difference", 1, treatment="x")}}
    changes["assignment"] = halves["assignment"] | {"treatment": "x"}
    yield "two-stages-chosen", "two-stages", changes

    lagged = {"margin": {"y": _family("normal", mean="x + lag(x, 1) + time / 4", sd=1)}}
    yield "weeks-tables", "weeks", lagged | copula | halves
    hazard = {"margin": {"e": _family("hazard", rate="0.2 * exp(-x / 2)")}}
    yield "indicator-hazard", "indicator", hazard
    changes = hazard | copula | private("neural", e=levels(0, 1), **narrow)
    yield "indicator-specified", "indicator", changes
    rising = {"margin": {"e": _family("hazard", rate="(0.1 + time / 20) * exp(-x / 2)")}}
    yield "event-time-rising", "event-time", rising
    yield "event-time-hazard", "event-time", hazard | copula
    ratio = {"status": _effect("hazard_ratio", 0.7)}
    yield "ward-tables", "ward", {"margin": ratio | {"score": _effect("difference", -1)}}
    yield "final-status-clones", "final-status", {"margin": ratio}
    changes = {"margin": {"cured": _effect("odds_ratio", 2)}, "assignment": {"strength": 0.5}}
    yield "private-clinic-chosen", "private-clinic", changes
