"""Blobs in S3, which moto serves on loopback."""

import os
import sys
from datetime import timedelta
from pathlib import Path

import httpx
import pytest
from obstore.store import S3Store

from cohortsmith.errors import UnavailableError
from cohortsmith.registry.blobs import Blobs
from cohortsmith.registry.schema import now
from cohortsmith.settings import Settings
from tests.support import studies
from tests.support.operating import not_ready, registry_of, start_brief_fit
from tests.support.relay import Relay
from tests.support.server import Running, Server, free_port, problem, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def moto(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_") or "proxy" in name.lower()]:
        monkeypatch.delenv(name)
    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    dummies = {
        "ENDPOINT_URL": endpoint,
        "ALLOW_HTTP": "true",
        "REGION": "us-east-1",
        "ACCESS_KEY_ID": "dummy",
        "SECRET_ACCESS_KEY": "dummy",
        "EC2_METADATA_DISABLED": "true",
    }
    for name, value in dummies.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    command = [Path(sys.executable).with_name("moto_server"), "-H", "127.0.0.1", "-p", str(port)]
    with Running(command, tmp_path / "moto") as running:
        wait_until(lambda: "Running on" in running.output, "moto")
        httpx.put(f"{endpoint}/trials", trust_env=False, timeout=120).raise_for_status()
        running.port = port
        yield running


def stored(kind):
    paths = [item["path"] for item in S3Store("trials").list().collect()]
    return [path for path in paths if path.startswith("synthetic/") and f"/{kind}/" in path]


def test_a_dataset_and_a_model_live_and_die_in_s3(tmp_path, moto):
    with Server(tmp_path, storage_url="s3://trials/synthetic", api_processes=2) as server:
        api = server.api
        dataset = api.upload(studies.tiny())
        job = start_brief_fit(api, "m", dataset)
        assert api.finish(job) == "m@1"
        assert len(api.rows("m")) == 1000
        assert len(stored("datasets")) == len(stored("models")) == 1
        assert not (tmp_path / "data" / "blobs").exists()
        wait_until(lambda: not not_ready(api), "readiness")

        with registry_of(server) as registry:
            large = os.urandom(11 * 2**20)  # sent in parts
            registry.blobs.put("large", large)
            assert registry.blobs.get("large") == large
            assert "large" in registry.blobs.older_than(now() + timedelta(minutes=1))
            assert list(registry.damaged_blobs()) == []

        wait_until(lambda: api.delete(f"/v1/datasets/{dataset['id']}").is_success, "the deletion")
        assert api.delete("/v1/models/m@1").status_code == 204
        assert stored("datasets") == stored("models") == []

        moto.stop()
        assert "storage" in not_ready(api)
        refused = api.post("/v1/datasets", content=studies.tiny().to_csv(index=False))
        assert problem(refused, 503)["code"] == "storage_unavailable"


@pytest.fixture
def relay(moto, monkeypatch):
    with Relay(moto.port) as relay:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{relay.port}")
        monkeypatch.setenv("AWS_READ_TIMEOUT", "4s")
        yield relay


def blobs_holding(data):
    blobs = Blobs(Settings(storage_url="s3://trials/synthetic"), "installation")
    blobs.put("blob", data)
    return blobs


def test_a_read_may_take_long_and_goes_on_after_a_stall(relay):
    """The stall comes after 33 seconds, past the store's own limits on a request and on retries."""
    blobs = blobs_holding(data := os.urandom(3_500_000))
    relay.bytes_a_second, relay.stall_after = 100_000, 3_300_000
    assert blobs.get("blob") == data
    assert relay.stall_after is None


def test_a_silent_store_is_given_up(relay):
    blobs = blobs_holding(b"model")
    relay.silence(new_ones_too=True)
    with pytest.raises(UnavailableError, match="Blob storage failed"):
        blobs.get("blob")
