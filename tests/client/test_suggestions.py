"""From a suggestion to a cohort, by HTTP, the client and the commands."""

import json

import pytest

from tests.support import studies
from tests.support.server import body, problem
from tests.support.suggesting import subject_table

ROUTE = "/v1/studies/suggest"


def test_the_route_takes_settled_fields_in_either_place(api, client):
    id = client.upload(subject_table()).id
    asked, settled = {"datasets": [id]}, {"outcomes": ["MARKER"], "rules": {"find": False}}
    answer = body(api.post(ROUTE, json=asked | settled))
    assert answer == body(api.post(ROUTE, json=asked | {"study": settled}))
    assert answer["dataset"] == id
    assert answer["study"].items() >= (settled | {"treatments": ["TRT01P"]}).items()
    for mistake, code in [
        ({"datasets": [id, id]}, "invalid_request"),
        ({"outcome": "MARKER"}, "invalid_request"),
        ({"treatments": []}, "invalid_request"),
        (settled | {"study": {"outcomes": ["AGE"]}}, "invalid_request"),
        ({"where": "AGE >"}, "invalid_study"),
        ({"where": "AGE > 200"}, "invalid_study"),
    ]:
        assert problem(api.post(ROUTE, json=asked | mistake), 422)["code"] == code
    problem(api.post(ROUTE, json={"datasets": ["ds_0"]}), 404)


@pytest.mark.slow
def test_the_client_fits_a_suggestion_as_it_is(client):
    suggestion = client.suggest(table := subject_table())
    version = client.fit(suggestion.dataset, "whole", **suggestion.study, training=studies.BRIEF)
    rows = client.sample(version, n=500, seed=0, do={"TRT01P": "Drug"})
    assert rows.columns == list(table)
    assert set(rows["TRT01PN"]) == {54}
    assert any(rule.kept and set(rule.columns) == {"AGE", "AGEGR1N"} for rule in version.rules)


@pytest.mark.slow
def test_the_commands_suggest_fit_and_list_rules(run, client, tmp_path):
    subject_table().to_csv(tmp_path / "adsl.csv", index=False)
    printed = run("suggest", "adsl.csv", "--outcomes", "MARKER")
    assert "treatments: 'TRT01P'" in printed.stderr
    (tmp_path / "study.json").write_text(printed.stdout)
    rule = "max(VISIT1DT, TRTSDT) <= LASTDT"
    fit = ["fit", "adsl.csv", "--study", "study.json", "--training", json.dumps(studies.BRIEF)]
    options = ["--others", "LASTDT,ARM", "--no-find-rules", "--ignore-rules-in", "AGE"]
    ref = run(*fit, "--model", "declared", *options, "--keep-rule", rule).stdout.strip()
    study = client.version(ref).study
    assert (study["outcomes"], study["others"]) == (["MARKER"], ["LASTDT", "ARM"])
    assert study["rules"] == {"find": False, "keep": [rule], "ignore": ["AGE"]}
    last = run("models", ref).stdout.splitlines()[-1]
    assert last.split(maxsplit=3)[1:] == ["declared", "yes", rule]
