"""A worker's connection to Redis goes silent, or Redis is not who it says that it is."""

import itertools
import signal

import pytest
import redis

from cohortsmith.errors import UnavailableError
from cohortsmith.registry.broker import Broker
from cohortsmith.settings import Settings
from tests.support.certificates import Authority
from tests.support.operating import logged, registry_of, start_brief_fit, worker_for
from tests.support.relay import Relay
from tests.support.server import Server, cohortsmith, problem, wait_until
from tests.support.services import redis_server, redis_url

pytestmark = pytest.mark.slow

# Such a worker sweeps only as it starts, so that later jobs can come only by message.
NO_SWEEPS = {"lease_seconds": 6000}


def listeners(url):
    with redis.from_url(url) as broker:
        return {client["id"] for client in broker.client_list() if client["cmd"] == "brpop"}


@pytest.fixture
def relay(cluster):
    cluster.stop_workers()
    with Relay(cluster.redis.port) as relay:
        relay.url = redis_url(cluster.redis).replace(f":{cluster.redis.port}/", f":{relay.port}/")
        yield relay
        cluster.stop_workers()


def test_a_worker_replaces_a_connection_that_has_gone_silent(cluster, relay):
    url, tries = redis_url(cluster.redis), itertools.count()
    cluster.add_worker(broker_url=relay.url, **NO_SWEEPS)
    first = wait_until(lambda: listeners(url), "the worker to listen")
    relay.silence(new_ones_too=False)
    wait_until(lambda: listeners(url) - first, "the worker to listen anew")
    job = cluster.fit("heard-again")
    with registry_of(cluster.server) as registry:
        # A message may be lost on another of the silent connections, before that too is replaced.
        while cluster.api.job(job, wait=3)["state"] == "queued":
            assert next(tries) < 10
            registry.broker.publish(job["id"], "fits")
    assert cluster.assert_one_version(job) == 1


def test_a_worker_that_hears_nothing_runs_jobs_and_stops_when_told(cluster, relay):
    worker = cluster.add_worker(broker_url=relay.url)
    wait_until(lambda: listeners(redis_url(cluster.redis)), "the worker to listen")
    relay.silence(new_ones_too=True)
    assert cluster.assert_one_version(cluster.fit("unheard")) == 1
    worker.stop(signal.SIGTERM)
    assert worker.process.returncode == 0

    cluster.add_worker(broker_url=relay.url)
    assert cluster.assert_one_version(cluster.fit("never-heard")) == 1


def test_a_worker_listens_again_after_redis_has_refused_its_commands(cluster, relay):
    url = redis_url(cluster.redis)
    worker = cluster.add_worker(broker_url=relay.url, **NO_SWEEPS)
    first = wait_until(lambda: listeners(url), "the worker to listen")
    with redis.from_url(url) as broker:
        broker.execute_command("ACL SETUSER default -brpop")
        try:
            wait_until(lambda: "NoPermissionError" in worker.output, "the refusal")
        finally:
            broker.execute_command("ACL SETUSER default +brpop")
    wait_until(lambda: listeners(url) - first, "the worker to listen anew")
    assert cluster.assert_one_version(cluster.fit("allowed-again")) == 1


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "authority")


def tls_url(service, query=""):
    return redis_url(service).replace("redis:", "rediss:") + query


@pytest.mark.parametrize(
    ("valid_for", "query", "refusal"),
    [
        ("IP:127.0.0.1", "", "local issuer"),
        ("IP:127.0.0.1", "?ssl_ca_certs={}", None),
        ("DNS:other.example", "?ssl_ca_certs={}", "mismatch"),
        ("DNS:other.example", "?ssl_ca_certs={}&ssl_check_hostname=false", None),
        ("DNS:other.example", "?ssl_cert_reqs=none", None),
        ("DNS:other.example", "?ssl_cert_reqs=CERT_NONE", None),
    ],
)
def test_a_certificate_is_verified_unless_the_url_says_not(authority, valid_for, query, refusal):
    with redis_server(certificate=authority.issue("redis", valid_for)) as service:
        url = tls_url(service, query.format(authority.certificate))
        broker = Broker(Settings(broker_url=url), "installation")
        assert broker.publish("job_0", "fits") == (refusal is None)
        if refusal:
            with pytest.raises(UnavailableError, match=f"{refusal}.*ssl_ca_certs"):
                broker.declare()


def test_the_api_and_the_worker_both_verify(tmp_path, authority):
    with redis_server(certificate=authority.issue("redis")) as service:
        trusting = tls_url(service, f"?ssl_ca_certs={authority.certificate}")
        with Server(tmp_path, broker_url=tls_url(service)) as server:
            wait_until(lambda: "Cannot connect" in server.output, "the worker to refuse")
            assert "certificate is not trusted" in problem(server.api.get("/readyz"), 503)["detail"]
            assert not listeners(trusting)
        assert service.password not in server.output
        with (
            Server(tmp_path, "--no-worker", broker_url=trusting) as server,
            worker_for(server, **NO_SWEEPS) as worker,
        ):
            logged(worker, "worker ready")
            wait_until(lambda: listeners(trusting), "the worker to listen")
            assert server.api.finish(start_brief_fit(server.api, "m")) == "m@1"


@pytest.mark.parametrize("option", ["ssl_cert_reqs=maybe", "ssl_ca_certs=absent.pem"])
def test_a_mistake_in_the_urls_options_gets_a_sentence(tmp_path, option):
    url = f"rediss://:secret@127.0.0.1:1/0?{option}"
    refused = cohortsmith("migrate", data_dir=tmp_path, broker_url=url)
    assert f"COHORTSMITH_BROKER_URL: {option.partition('=')[0]}" in refused.stderr
    assert "secret" not in refused.stderr
