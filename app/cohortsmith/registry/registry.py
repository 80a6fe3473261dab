"""One installation: its database, blobs and broker, and their health."""

import logging
import secrets
from collections.abc import Callable
from datetime import timedelta

from sqlalchemy import delete, select, union

from cohortsmith.registry.attempts import Attempts
from cohortsmith.registry.blobs import Blobs
from cohortsmith.registry.broker import Broker
from cohortsmith.registry.database import Database
from cohortsmith.registry.datasets import Datasets
from cohortsmith.registry.jobs import Jobs
from cohortsmith.registry.keys import Keys
from cohortsmith.registry.migrate import require_current
from cohortsmith.registry.schema import DatasetRow, InstallationRow, VersionRow, WorkerRow, now
from cohortsmith.registry.versions import Versions
from cohortsmith.settings import Settings

# A blob is written before its row, so a young one without a row may yet get it.
_ORPHAN_AGE = timedelta(hours=1)

log = logging.getLogger(__name__)


class Registry:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings)
        require_current(self.database)
        with self.database.read() as session:
            installation = session.scalars(select(InstallationRow.id)).one()
        self.blobs = Blobs(settings, installation)
        self.broker = Broker(settings, installation)
        self.datasets = Datasets(self.database, self.blobs, settings)
        self.jobs = Jobs(self.database, self.broker)
        self.attempts = Attempts(self.database, settings)
        self.versions = Versions(self.database, self.blobs)
        self.keys = Keys(self.database)

    def mark_alive(self, worker: str, seconds: float) -> None:
        until = {"alive_until": self.database.clock + seconds}
        with self.database.write() as session:
            session.execute(self.database.upsert(WorkerRow, {"id": worker} | until, until))
            session.execute(delete(WorkerRow).where(WorkerRow.alive_until <= self.database.clock))

    def remove_orphans(self) -> None:
        old = self.blobs.older_than(now() - _ORPHAN_AGE)
        with self.database.read() as session:
            used = set(session.scalars(union(select(DatasetRow.blob), select(VersionRow.blob))))
        for key in set(old) - used:
            self.blobs.delete(key)

    def readiness(self) -> dict[str, bool]:
        checks: dict[str, Callable[[], object]] = {
            "database": self.keys.any_made,
            "storage": self._write_probe,
            "broker": self.broker.declare,
            "workers": self._require_worker,
        }
        return {name: _passes(name, check) for name, check in checks.items()}

    def _write_probe(self) -> None:
        key = f"probe-{secrets.token_hex(8)}"
        self.blobs.put(key, b"ready")
        self.blobs.delete(key)

    def _require_worker(self) -> None:
        with self.database.read() as session:
            session.scalars(
                select(WorkerRow.id).where(WorkerRow.alive_until > self.database.clock).limit(1)
            ).one()


def _passes(name: str, check: Callable[[], object]) -> bool:
    try:
        check()
    except Exception as error:
        log.info("not ready: %s: %s", name, type(error).__name__)
        return False
    return True
