import pytest

from tests.support.server import body, cohortsmith, problem


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Origin": "https://elsewhere.example"}, "foreign_origin"),
        ({"Origin": "null"}, "foreign_origin"),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}, "foreign_origin"),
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
