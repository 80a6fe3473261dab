import re

from tests.support.server import body, problem, wait_until


def test_a_whole_installation_is_ready(server):
    assert body(server.api.get("/healthz"))["status"] == "ok"
    wait_until(lambda: server.api.get("/readyz").status_code == 200, "readiness")


def test_metrics_count_by_route_and_hold_nothing_of_the_users(api):
    api.get("/v1/models/secret-name")
    text = api.get("/metrics").text
    assert 'cohortsmith_requests_total{method="GET",route="/v1/models/{ref}",status="404"}' in text
    assert 'cohortsmith_jobs{state="queued"}' in text
    assert "secret-name" not in text


def test_the_docs_need_no_other_site(api):
    links = re.findall(r'(?:src|href)="([^"]+)"', api.get("/docs").text)
    assert len(links) >= 2
    assert all(link.startswith("/") and api.get(link).status_code == 200 for link in links)


def test_the_openapi_document_refers_only_to_what_it_holds(api):
    response = api.get("/openapi.json")
    references = set(re.findall(r'"\$ref":"([^"]+)"', response.text))
    assert references <= {
        f"#/components/schemas/{name}" for name in response.json()["components"]["schemas"]
    }
    assert "/v1/models/{ref}/samples" in response.json()["paths"]


def test_an_oversized_body_is_refused_with_the_limit(api):
    declared = api.post("/v1/fits", content=b" " * (2**20 + 1))
    chunked = api.post("/v1/fits", content=iter([b" " * 2**19] * 3))
    for response in (declared, chunked):
        assert "1,048,576 bytes" in problem(response, 413)["detail"]


def test_the_console_needs_no_other_site_and_allows_no_inline_code(api):
    page = api.get("/")
    links = re.findall(r'(?:src|href)="([^"#]+)"', page.text)
    assert "/console/main.js" in links
    assert all(link.startswith("/") and api.get(link).status_code == 200 for link in links)
    policy = page.headers["content-security-policy"]
    assert policy.startswith("default-src 'none'")
    assert "unsafe" not in policy
    assert "script-src" not in api.get("/console/report.html").headers["content-security-policy"]


def test_the_console_serves_only_its_own_files(api):
    for path in ("absent.js", "..%2Fconsole.py", "%00"):
        assert problem(api.get(f"/console/{path}"), 404)["code"] == "not_found"
