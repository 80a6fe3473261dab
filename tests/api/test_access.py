import pytest

from tests.support import studies
from tests.support.server import Server, body, cohortsmith, problem


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Origin": "https://elsewhere.example"}, "foreign_origin"),
        ({"Origin": "null"}, "foreign_origin"),
        ({"Host": "elsewhere.example"}, "foreign_host"),
    ],
)
def test_an_open_server_refuses_other_sites(api, headers, code):
    assert (
        problem(api.post("/v1/datasets", content="a,b\n1,2\n", headers=headers), 403)["code"]
        == code
    )


def test_an_open_server_accepts_its_own_pages(embedded):
    body(embedded.api.get("/v1/models", headers={"Origin": embedded.url}))


def test_beyond_loopback_it_will_not_start_without_a_key(tmp_path):
    result = cohortsmith("serve", "--host", "0.0.0.0", "--data-dir", tmp_path)
    assert result.returncode == 1
    assert "cohortsmith keys create --role curator" in result.stderr


def test_keys_close_the_server_and_roles_limit_them(tmp_path):
    with Server(tmp_path) as server:
        api = server.api
        api.fit(studies.tiny(), "m", studies.TINY, training=studies.BRIEF)
        keys = {
            role: cohortsmith(
                "keys", "create", "--role", role, **server.settings
            ).stdout.removesuffix("\n")
            for role in ("curator", "reader", "guest")
        }

        def status(who, method, path):
            return api.request(
                method, path, headers={"Authorization": f"Bearer {keys.get(who, who)}"}
            ).status_code

        expected = {
            ("GET", "/healthz"): [200, 200, 200, 200],
            ("GET", "/v1/benchmarks/rct/samples"): [401, 200, 200, 200],
            ("POST", "/v1/models/m/effects"): [401, 404, 200, 200],
            ("GET", "/v1/models/m/versions"): [401, 404, 200, 200],
            ("GET", "/v1/datasets"): [401, 403, 403, 200],
            ("GET", "/v1/jobs"): [401, 403, 403, 200],
            ("GET", "/metrics"): [401, 403, 403, 200],
            ("DELETE", "/v1/models/m@7"): [401, 403, 403, 404],
        }
        callers = ("wrong", "guest", "reader", "curator")
        assert {route: [status(who, *route) for who in callers] for route in expected} == expected
        assert (
            body(api.get("/v1/models", headers={"Authorization": f"Bearer {keys['guest']}"}))[
                "items"
            ]
            == []
        )

        listed = cohortsmith("keys", "list", **server.settings).stdout
        assert not any(
            key in listed or key.encode() in file.read_bytes()
            for key in keys.values()
            for file in (tmp_path / "data").glob("registry.db*")
        )
        for line in listed.splitlines():
            assert cohortsmith("keys", "revoke", line.split()[0], **server.settings).returncode == 0
        assert status("curator", "GET", "/v1/models") == 401
        assert problem(api.get("/v1/models"), 401)["code"] == "unauthorized"
