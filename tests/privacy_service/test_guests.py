"""What an outsider sees of a server that holds versions of every scope."""

import pytest

from cohortsmith.api.policy import RULES
from cohortsmith.spec.privacy import STATEMENTS
from tests.privacy.hostile import PAIRS, known_pair
from tests.privacy_service.support import DOMAIN, ask_fit, fresh_rows, privacy
from tests.support import studies
from tests.support.deriving import derive
from tests.support.operating import bearer, new_key
from tests.support.server import Api, Server, body, problem

pytestmark = pytest.mark.slow

PORTAL = "https://portal.example"
SCOPES = {"mixed@1": "none", "mixed@2": "full", "mixed@3": "covariates_only", "respecified": "full"}
RELEASES = ["GET samples", "POST samples", "POST margins", "GET effects", "POST effects?format=csv"]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """Whatever belongs to a version that is not `full` has 'secret' in its name or text."""
    with Server(tmp_path_factory.mktemp("guests"), cors_origins=PORTAL) as server:
        api = server.api
        api.headers.update(bearer(new_key(server, "curator")))
        server.dataset = dataset = api.upload(fresh_rows(), name="secret.csv")
        ordinary = {"training": studies.BRIEF, "description": "secret"}
        api.finish(api.start_fit(dataset, "mixed", studies.TINY, **ordinary))
        api.finish(body(ask_fit(api, dataset, model="mixed"), 202))
        past = privacy(domain={name: DOMAIN[name] for name in "zx"})
        derive(api, "mixed@1", "mixed", privacy=past, description="secret")
        api.finish(api.start_fit(dataset, "secret", studies.TINY, **ordinary))
        in_full = {
            "margin": {"y": {"family": "normal", "mean": "x", "sd": 1}},
            "dependence": {"correlations": {"z": 0.4}},
        }
        derive(api, "secret", "respecified", privacy=past, **in_full)
        for alias, number in (("secret-fit", 1), ("public", 2), ("secret-part", 3)):
            body(api.put(f"/v1/models/mixed/aliases/{alias}", json={"version": number}))
        headers = bearer(new_key(server, "guest"))
        with Api(base_url=server.url, headers=headers, trust_env=False, timeout=120) as guest:
            server.guest = guest
            yield server


def ask(api, ref, release, **headers):
    method, route = release.split()
    return api.request(method, f"/v1/models/{ref}/{route}", headers=headers)


def test_every_release_says_what_it_protects(shared):
    for ref, scope in SCOPES.items():
        stated = body(shared.api.get(f"/v1/models/{ref}"))["privacy"]
        # The study names no subject.
        assert stated["statement"].startswith(STATEMENTS[scope].replace("each subject", "each row"))
        assert ("each row" in stated["statement"]) == (scope != "none")
        for release in [*RELEASES, "GET archive"]:
            headers = ask(shared.api, ref, release, origin=PORTAL).raise_for_status().headers
            assert headers["x-privacy-scope"] == scope
            assert headers["x-privacy-statement"] == stated["statement"]
            assert headers.get("x-privacy-epsilon") == (None if scope == "none" else "1")
            assert "X-Privacy-Epsilon" in headers["access-control-expose-headers"]
            assert "X-Privacy-Statement" in headers["access-control-expose-headers"]
    simulated = shared.guest.get("/v1/benchmarks/rct/samples?n=1")
    assert simulated.headers["x-privacy-statement"] == STATEMENTS["none"]


def test_the_options_are_those_that_a_fit_accepts(shared):
    options = body(shared.guest.get("/v1/privacy/options"))
    schema = body(shared.api.get("/openapi.json"))["components"]["schemas"]["PrivacyRequest"]
    accepted = schema["properties"]["generator"]
    assert [each["name"] for each in options["generators"]] == accepted["enum"]
    assert options["default"] == accepted["default"]
    assert {scope["name"]: scope["protects"] for scope in options["scopes"]} == STATEMENTS


def test_for_a_guest_a_name_has_only_its_full_versions(shared):
    guest = shared.guest
    assert body(guest.get("/v1/models"))["items"] == [
        {"name": "mixed", "version": 2, "aliases": {"public": 2}},
        {"name": "respecified", "version": 1, "aliases": {}},
    ]
    for ref in ("mixed", "mixed@1", "mixed@secret-fit"):
        page = guest.get(f"/v1/models/{ref}/versions?limit=1").json()
        assert [v["version"] for v in page.get("items", [])] == [2] * (ref == "mixed")
        assert page.get("next") is None
    for release in RELEASES:
        for ref in ("mixed", "mixed@2", "mixed@public"):
            assert ask(guest, ref, release).raise_for_status().headers["x-model"] == "mixed@2"
        absent = problem(ask(guest, "mixed@9", release), 404)["detail"]
        for ref in ("mixed@1", "mixed@3", "mixed@secret-fit", "mixed@secret-part"):
            assert problem(ask(guest, ref, release), 404)["detail"] == absent.replace(
                "mixed@9", ref
            )


@pytest.mark.parametrize("name", ["mixed", "respecified"])
def test_no_route_shows_a_guest_anything_of_the_source(shared, name):
    hidden = ["secret", shared.dataset["id"], shared.dataset["sha256"]]
    hidden += [body(shared.api.get(f"/v1/models/{ref}"))["sha256"] for ref in ("mixed@1", "secret")]
    answered = 0
    for route in RULES:
        method, path = route.split()
        if path.startswith("/v1/"):
            path = path.format(ref=name, name=name, alias="public", id=shared.dataset["id"])
            response = shared.guest.request(method, path)
            assert response.status_code in (200, 403, 404), route
            seen = response.text + str(response.headers.items())
            assert [word for word in hidden if word in seen] == [], route
            answered += response.is_success
    assert answered == 10
    lineage = body(shared.api.get("/v1/models/respecified"))["lineage"]
    assert shared.api.job({"id": lineage["job"]})["request"]["parent"] == "secret@1"


def test_only_a_curator_may_name_subjects(shared):
    asked, reader = {"subjects": shared.dataset["id"]}, bearer(new_key(shared, "reader"))
    for route in ("margins", "effects", "predictions"):
        path = f"/v1/models/mixed@2/{route}"
        answer = shared.api.post(path, json=asked).raise_for_status()
        # The version's guarantee is not about the people in the upload.
        assert answer.headers["x-privacy-scope"] == "none"
        assert "x-privacy-epsilon" not in answer.headers
        for subjects in (asked, {"subjects": "ds_0"}):
            problem(shared.guest.post(path, json=subjects), 403)
            problem(shared.api.post(path, json=subjects, headers=reader), 403)
    problem(shared.guest.get("/v1/models/mixed@2/effects", params=asked), 403)
    audit = body(shared.api.get("/v1/audit?action=predict&limit=16"))["items"]
    assert sorted(entry["status"] for entry in audit) == [200] * 3 + [403] * 13
    body(shared.guest.get("/v1/models/mixed@2/effects?among.x=1"))


def test_a_draft_is_hidden_from_guests_until_it_is_published(shared):
    api, guest = shared.api, shared.guest
    first = api.finish(
        api.start_fit(shared.dataset, "tried", studies.TINY, privacy=privacy(), draft=True)
    )
    child = derive(api, first, "tried", assignment={"strength": 0})
    archive = api.get(f"/v1/models/{first}/archive").content
    body(api.post("/v1/models/tried/versions?draft=true", content=archive), 201)
    body(api.put("/v1/models/tried/aliases/best", json={"version": 1}))
    assert [v["draft"] for v in body(api.get("/v1/models/tried/versions"))["items"]] == [True] * 3
    assert "tried" not in guest.get("/v1/models").text
    for ref in ("tried", first, child, "tried@3", "tried@best"):
        for release in [*RELEASES, "GET versions"]:
            problem(ask(guest, ref, release), 404)
    problem(guest.post(f"/v1/models/{first}/publish"), 403)

    for _ in range(2):
        assert body(api.post("/v1/models/tried@best/publish"))["draft"] is False
    assert body(api.get("/v1/audit?action=publish"))["items"][0]["target"] == first
    assert ask(guest, "tried", "GET samples").headers["x-model"] == first
    problem(guest.get(f"/v1/models/{child}"), 404)
    problem(api.post("/v1/models/tried@9/publish"), 404)
    body(api.post("/v1/models/secret/publish"))
    problem(guest.get("/v1/models/secret"), 404)


@pytest.mark.parametrize("name", list(PAIRS)[:3])
def test_a_guest_cannot_tell_from_a_column_whether_one_subject_took_part(shared, name):
    """Typed by their columns, these pairs differed by over 0.5 in a share, or 8 in a mean."""
    versions, cohorts = [], []
    for case in known_pair(name, 3000):
        dataset = shared.api.upload(case.content, **case.options)
        ref = shared.api.finish(
            shared.api.start_fit(dataset, "pair", case.study, privacy=case.privacy())
        )
        versions.append(body(shared.guest.get(f"/v1/models/{ref}"))["privacy"])
        cohorts.append(shared.guest.rows(ref, n=20_000).z)
    assert versions[0] == versions[1]
    if "levels" in case.domain["z"]:
        shares = [cohort.value_counts(normalize=True) for cohort in cohorts]
        assert shares[0].sub(shares[1], fill_value=0).abs().max() < 0.1
    else:
        assert [cohort.median() for cohort in cohorts] == pytest.approx([1.2, 1.2], abs=0.1)
