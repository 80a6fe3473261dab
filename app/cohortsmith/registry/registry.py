"""One installation: its database, blobs and broker, and what is kept in them."""

import hashlib
from collections.abc import Iterator
from datetime import timedelta

from sqlalchemy import select, union

from cohortsmith.errors import UnavailableError
from cohortsmith.registry.answers import Answers
from cohortsmith.registry.attempts import Attempts
from cohortsmith.registry.audit import Audit
from cohortsmith.registry.blobs import Blobs
from cohortsmith.registry.broker import Broker
from cohortsmith.registry.budgets import Budgets
from cohortsmith.registry.database import Database
from cohortsmith.registry.datasets import Datasets
from cohortsmith.registry.jobs import Jobs
from cohortsmith.registry.keys import Keys
from cohortsmith.registry.migrate import require_current
from cohortsmith.registry.queues import Queues
from cohortsmith.registry.recognition import Recognition
from cohortsmith.registry.reports import Reports
from cohortsmith.registry.schema import Base, InstallationRow, VersionRow, now
from cohortsmith.registry.versions import Versions
from cohortsmith.settings import Settings

# A blob is written before its row, so a young one without a row may yet get it.
_ORPHAN_AGE = timedelta(hours=1)


class Registry:
    def __init__(self, settings: Settings, processes: int = 1) -> None:
        self.settings = settings
        self.database = Database(settings, processes)
        require_current(self.database)
        with self.database.read() as session:
            installation = session.scalars(select(InstallationRow.id)).one()
        self.blobs = Blobs(settings, installation)
        self.broker = Broker(settings, installation)
        recognition = Recognition(self.database, self.blobs)
        self.datasets = Datasets(self.database, self.blobs, settings, recognition)
        self.budgets = Budgets(self.database, recognition)
        self.jobs = Jobs(self.database, self.broker, settings)
        self.attempts = Attempts(self.database, settings)
        self.queues = Queues(self.database)
        self.versions = Versions(self.database, self.blobs)
        self.reports = Reports(self.database, self.jobs)
        self.answers = Answers(self.database)
        self.keys = Keys(self.database)
        self.audit = Audit(self.database)

    def disconnect(self) -> None:
        """Closes the connections that it keeps. It opens others as it needs them."""
        self.database.engine.dispose()
        self.broker.disconnect()

    def remove_orphans(self) -> None:
        cutoff = now() - _ORPHAN_AGE
        old = self.blobs.older_than(cutoff)  # listed first, so that no new row is missed
        for key in set(old) - self._blobs_in_use():
            self.blobs.delete(key)
        self.blobs.remove_unfinished(cutoff)

    def damaged_blobs(self) -> Iterator[tuple[str, str]]:
        """Each blob that a row names and storage cannot give back, with what is wrong."""
        with self.database.read() as session:
            digests = dict(session.execute(select(VersionRow.blob, VersionRow.sha256)).all())
        for key in sorted(self._blobs_in_use()):
            try:
                data = self.blobs.get(key)
            except UnavailableError:
                yield key, "cannot be read"
                continue
            if key in digests and hashlib.sha256(data).hexdigest() != digests[key]:
                yield key, "has changed"
            elif key.endswith(".parquet") and not data[:4] == data[-4:] == b"PAR1":
                yield key, "is cut short"

    def _blobs_in_use(self) -> set[str]:
        """A column named `blob` or `…_blob`, in any table, keeps its blob."""
        queries = [
            select(column).where(column.is_not(None))
            for table in Base.metadata.tables.values()
            for column in table.columns
            if column.name.rpartition("_")[2] == "blob"
        ]
        with self.database.read() as session:
            return set(session.scalars(union(*queries)))
