"""What /metrics reports. No label holds anything that a user sent."""

import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import get_args

from prometheus_client import (
    REGISTRY,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    Metric,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from cohortsmith.api.probes import Probe
from cohortsmith.api.serving.processes import METRICS_FOLDER
from cohortsmith.registry.jobs import State
from cohortsmith.registry.queues import QUEUES
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import now

_Summed = partial(Gauge, multiprocess_mode="livesum")  # over the processes of one server

REQUESTS = Counter("cohortsmith_requests", "Requests answered.", ["method", "route", "status"])
SECONDS = Histogram("cohortsmith_request_seconds", "Time to the last byte.", ["route"])
OPEN = _Summed("cohortsmith_requests_open", "Requests and streams in progress.")
WAITING = _Summed("cohortsmith_limit_waiting", "Requests that wait for a place.", ["limit"])
LIMITED = _Summed(
    "cohortsmith_limit_in_use", "Requests that hold a place under a limit.", ["limit"]
)
STREAMS_CUT = Counter("cohortsmith_streams_cut", "Responses that the server ended early.")
MODEL_LOADS = Counter("cohortsmith_model_loads", "Models read from storage.")
CACHE_BYTES = _Summed("cohortsmith_model_cache_bytes", "Stored size of the models in memory.")


class Metrics:
    """The server's own counts, and the installation's if the database gives them in time."""

    def __init__(self, registry: Registry, pids: Callable[[], list[int]]) -> None:
        self._own = REGISTRY
        if METRICS_FOLDER in os.environ:
            self._own = CollectorRegistry()
            self._own.register(_AllProcesses(pids))
        self._of_installation = Probe(partial(_of_installation, registry))

    async def render(self) -> bytes:
        stored, gauges = await self._of_installation.ask(), CollectorRegistry()
        is_up = Gauge("cohortsmith_database_up", "Whether the database answered.", registry=gauges)
        is_up.set(isinstance(stored, bytes))
        own = generate_latest(self._own) + generate_latest(gauges)
        return own + stored if isinstance(stored, bytes) else own


class _AllProcesses(Collector):
    """The library adds up what the processes count, but not what they use."""

    def __init__(self, pids: Callable[[], list[int]]) -> None:
        self._pids = pids

    def collect(self) -> Iterator[Metric]:
        yield from MultiProcessCollector(None).collect()  # type: ignore[no-untyped-call]
        each = [
            ProcessCollector(pid=partial(int, pid), registry=None).collect() for pid in self._pids()
        ]
        for alike in zip(*filter(None, each), strict=False):
            total = alike[0]
            combine = min if total.name == "process_start_time_seconds" else math.fsum
            value = combine([metric.samples[0].value for metric in alike])
            total.samples = [total.samples[0]._replace(value=value)]
            yield total


def _of_installation(registry: Registry) -> bytes:
    gauges = CollectorRegistry()

    def gauge(name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"cohortsmith_{name}", meaning, labels, registry=gauges)

    jobs, counts = gauge("jobs", "Jobs by state.", "state"), registry.jobs.count_by_state()
    for state in get_args(State):
        jobs.labels(state).set(counts.get(state, 0))
    lost = gauge("attempts_lost", "Attempts that lost their process or worker, ever.")
    lost.set(registry.attempts.count_lost())
    slots = gauge("queue_slots", "Jobs that live workers can run at once.", "queue")
    waiting = gauge("queue_waiting", "Jobs that wait for a slot.", "queue")
    oldest = gauge("queue_oldest_seconds", "Age of the oldest waiting job.", "queue")
    for queue in QUEUES:
        load, moment = registry.queues.load(queue), now()
        slots.labels(queue).set(load.slots)
        waiting.labels(queue).set(load.waiting)
        oldest.labels(queue).set((moment - (load.waiting_since or moment)).total_seconds())
    return generate_latest(gauges)
