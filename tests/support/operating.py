"""What an operator sees and does: logs, metrics, keys and workers."""

import json
from contextlib import contextmanager

import psutil
from prometheus_client.parser import text_string_to_metric_families

from cohortsmith.registry.callers import Role
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Settings
from tests.support import studies
from tests.support.server import COMMAND, Running, body, wait_until


def events(running, event=None, **fields):
    """The lines of its log that have these fields."""
    whole = running.output.rpartition("\n")[0]
    lines = [json.loads(line) for line in whole.splitlines() if line.startswith("{")]
    wanted = fields | ({"event": event} if event else {})
    return [line for line in lines if line.items() >= wanted.items()]


def logged(running, event, **fields):
    return wait_until(lambda: events(running, event, **fields), f"{event} {fields}")[-1]


def process_of(running, job, attempt=1):
    started = logged(running, "attempt started", job_id=job["id"], attempt=attempt)
    return psutil.Process(started["pid"])


def metric(api, name, **labels):
    return sum(
        sample.value
        for family in text_string_to_metric_families(api.get("/metrics").text)
        for sample in family.samples
        if sample.name == f"cohortsmith_{name}" and sample.labels.items() >= labels.items()
    )


def not_ready(api):
    return {fault["loc"][0] for fault in api.get("/readyz").json().get("errors", [])}


@contextmanager
def registry_of(server):
    registry = Registry(Settings(**server.settings))
    try:
        yield registry
    finally:
        registry.database.engine.dispose()


def new_key(server, role, name=None):
    with registry_of(server) as registry:
        return registry.keys.create(Role(role), name)


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def key_id(key):
    return key.rpartition("_")[0]


def worker_for(server, **settings):
    return Running([COMMAND, "worker"], server.folder, **server.settings | settings)


def start_brief_fit(api, name, dataset=None):
    dataset = dataset or api.upload(studies.tiny())
    return api.start_fit(dataset, name, studies.TINY, training=studies.BRIEF)


def versions_of(api, name):
    response = api.get(f"/v1/models/{name}/versions")
    return [] if response.status_code == 404 else body(response)["items"]
