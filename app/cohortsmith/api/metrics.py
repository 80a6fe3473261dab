"""What /metrics reports. No label holds anything that a user sent."""

from typing import get_args

from prometheus_client import Counter, Gauge, Histogram, generate_latest

from cohortsmith.registry.jobs import State
from cohortsmith.registry.queues import QUEUES
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import now

REQUESTS = Counter("cohortsmith_requests", "Requests answered.", ["method", "route", "status"])
SECONDS = Histogram("cohortsmith_request_seconds", "Time to the last byte.", ["route"])
OPEN = Gauge("cohortsmith_requests_open", "Requests and streams in progress.")
LIMITED = Gauge("cohortsmith_limit_in_use", "Requests that hold a place under a limit.", ["limit"])
STREAMS_CUT = Counter("cohortsmith_streams_cut", "Responses that the server ended early.")
MODEL_LOADS = Counter("cohortsmith_model_loads", "Models read from storage.")
CACHE_BYTES = Gauge("cohortsmith_model_cache_bytes", "Stored size of the models in memory.")

_JOBS = Gauge("cohortsmith_jobs", "Jobs by state.", ["state"])
_LOST = Gauge("cohortsmith_attempts_lost", "Attempts that lost their process or worker, ever.")
_SLOTS = Gauge("cohortsmith_queue_slots", "Jobs that live workers can run at once.", ["queue"])
_WAITING = Gauge("cohortsmith_queue_waiting", "Jobs that wait for a slot.", ["queue"])
_OLDEST = Gauge("cohortsmith_queue_oldest_seconds", "Age of the oldest waiting job.", ["queue"])


def render(registry: Registry) -> bytes:
    counts = registry.jobs.count_by_state()
    for state in get_args(State):
        _JOBS.labels(state).set(counts.get(state, 0))
    _LOST.set(registry.attempts.count_lost())
    for queue in QUEUES:
        load, moment = registry.queues.load(queue), now()
        _SLOTS.labels(queue).set(load.slots)
        _WAITING.labels(queue).set(load.waiting)
        _OLDEST.labels(queue).set((moment - (load.waiting_since or moment)).total_seconds())
    return generate_latest()
