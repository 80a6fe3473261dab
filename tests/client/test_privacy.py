"""Private releases through the client and the commands."""

import json

import pytest

from cohortsmith import Client
from cohortsmith.client import ApiError
from cohortsmith.spec.privacy import STATEMENTS
from tests.privacy_service.support import DELTA, DOMAIN, fresh_rows, privacy
from tests.support import studies

ROLES = ["--treatments", "x", "--outcomes", "y", "--covariates", "z"]


def test_a_fit_whose_answer_is_lost_is_charged_once(client, proxy):
    dataset = client.upload(fresh_rows())
    assert client.set_budget(dataset, epsilon=1, delta=DELTA).remaining == 1
    proxy.plan("/fits", "lost")
    with Client(proxy.url, key="") as unlucky:
        version = unlucky.fit(dataset, "lost-answer", privacy=privacy(), **studies.TINY)
    assert proxy.seen == 2
    assert [charge.model for charge in client.budget(dataset).charges] == [version.ref]
    assert version.lineage["subjects_used"] is None

    with client.sample_batches(version, n=5) as batches:
        for answer in (batches, client.effects(version), client.margins(version)):
            assert answer.privacy_statement == version.privacy["statement"]
            assert (answer.privacy_scope, answer.privacy_epsilon) == ("full", 1)
            assert answer.privacy_delta == DELTA
    with pytest.raises(ApiError) as refused:
        client.fit(dataset, "lost-answer", privacy=privacy(), **studies.TINY)
    assert (refused.value.status, refused.value.code) == (409, "budget_exceeded")


def test_the_commands_fit_and_derive_within_a_budget(run, client, tmp_path):
    dataset = client.upload(fresh_rows()).id
    (tmp_path / "domain.json").write_text(json.dumps(DOMAIN))
    private = ["--epsilon", 1, "--delta", DELTA, "--domain", "domain.json", "--generator", "tree"]
    assert "No budget is set" in run("budget", dataset).stderr
    run("budget", dataset, "--epsilon", 1.5, "--delta", DELTA)

    fitted = run("fit", dataset, "--model", "commanded", *ROLES, *private, "--draft")
    assert fitted.stdout == "commanded@1\n"
    assert client.version("commanded").draft
    run("models", "commanded@1", "--publish")
    assert not client.version("commanded").draft
    for result in (fitted, run("sample", "commanded", "-n", 3), run("effects", "commanded")):
        assert "differentially private for each row" in result.stderr
    shown = run("models", "commanded").stdout
    assert "full (epsilon 1, delta 1e-06)" in shown
    assert "None" not in shown
    assert client.version("commanded").privacy["generator"] == "tree"
    (tmp_path / "later.csv").write_text(fresh_rows().to_csv(index=False))
    later = run("upload", "later.csv", "--same-people-as", dataset).stdout.strip()
    assert f"shared with {dataset}" in run("budget", later).stderr
    assert "can reveal" not in run("export", "commanded").stderr

    client.fit(dataset, "commanded", training=studies.BRIEF, **studies.TINY)
    (tmp_path / "domain.json").write_text(json.dumps({name: DOMAIN[name] for name in "zx"}))
    assert STATEMENTS["covariates_only"] in run("derive", "commanded", *private).stderr
    assert "budget has" in run("derive", "commanded@2", *private, code=2).stderr
    charges = run("budget", dataset).stdout.splitlines()[-2:]
    assert [line.split()[-3] for line in charges] == ["commanded@3", "commanded@1"]


def test_half_a_request_for_privacy_is_never_an_ordinary_fit(run, client):
    dataset = client.upload(fresh_rows()).id
    fit = ["fit", dataset, "--model", "halved", *ROLES]
    assert "--delta and --domain" in run(*fit, "--epsilon", 0, code=2).stderr
    assert "--epsilon" in run(*fit, "--domain", json.dumps(DOMAIN), code=2).stderr
    assert "--epsilon" in run(*fit, "--generator", "star", code=2).stderr
    assert "'y'" in run(*fit, "--epsilon", 1, "--delta", DELTA, "--domain", "{}", code=2).stderr
    assert "both" in run("budget", dataset, "--epsilon", 1, code=2).stderr
    assert dataset not in [job.request.get("dataset") for job in client.jobs()]


def test_the_options_are_listed(run, client):
    options, printed = client.privacy_options(), run("privacy").stdout
    assert f"{options.default} (default)" in printed
    assert all(scope.protects in printed for scope in options.scopes)
