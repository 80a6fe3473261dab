"""Asks every part of the installation whether it works."""

import asyncio
import secrets
from typing import get_args

from cohortsmith.api.probes import Probe
from cohortsmith.errors import CohortsmithError, Fault, UnavailableError
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import ChosenQueue


class Readiness:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._probes: dict[str, Probe[None]] = {
            "database": Probe(registry.database.probe),
            "storage": Probe(self._probe_storage),
            "broker": Probe(registry.broker.declare),
            "workers": Probe(self._require_workers),
        }

    async def faults(self) -> list[Fault]:
        errors = await asyncio.gather(*(probe.ask() for probe in self._probes.values()))
        return [
            Fault(
                loc=[name],
                msg=error.detail
                if isinstance(error, CohortsmithError)
                else f"No answer from the {name}.",
            )
            for name, error in zip(self._probes, errors, strict=True)
            if error is not None
        ]

    def _probe_storage(self) -> None:
        key = f"probe-{secrets.token_hex(8)}"
        self._registry.blobs.put(key, b"ready")
        self._registry.blobs.delete(key)

    def _require_workers(self) -> None:
        load = self._registry.queues.load
        if idle := [queue for queue in get_args(ChosenQueue) if not load(queue).slots]:
            raise UnavailableError(
                "no_workers",
                f"No worker serves the queue {' or '.join(idle)}. Run `cohortsmith worker`.",
            )
