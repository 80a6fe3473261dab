"""The queues, and the workers that serve them."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import get_args

from sqlalchemy import ColumnElement, Select, and_, case, delete, func, select

from cohortsmith.registry.database import Database
from cohortsmith.registry.schema import JobRow, WorkerRow
from cohortsmith.settings import Queue

QUEUES: tuple[Queue, ...] = get_args(Queue)
# Nobody asks for these, so they count against no limit.
AUTOMATIC_KINDS = ("report",)
# Every other kind of job is short.
_OWN_QUEUES: dict[str, Queue] = {"fit": "fits", "report": "reports"}


def queue_of(kind: str) -> Queue:
    return _OWN_QUEUES.get(kind, "short")


def jobs_in(queue: Queue, state: str) -> ColumnElement[bool]:
    return and_(JobRow.state == state, case(_OWN_QUEUES, value=JobRow.kind, else_="short") == queue)


@dataclass(frozen=True)
class Load:
    slots: int
    running: int
    waiting: int
    waiting_since: datetime | None


@dataclass(frozen=True)
class Queues:
    database: Database

    def join(self, worker: str, slots: Mapping[Queue, int], seconds: float) -> None:
        """A worker's heartbeat: it is counted on for this long."""
        until = {"alive_until": self.database.clock + seconds}
        with self.database.write() as session:
            for queue, count in slots.items():
                key, state = {"id": worker, "queue": queue}, {"slots": count} | until
                session.execute(self.database.upsert(WorkerRow, key | state, state))

    def leave(self, worker: str) -> None:
        with self.database.write() as session:
            session.execute(delete(WorkerRow).where(WorkerRow.id == worker))

    def forget_silent_workers(self) -> None:
        with self.database.write() as session:
            session.execute(delete(WorkerRow).where(~self._alive))

    def first_worker(self) -> str | None:
        """The one that does the chores which need doing only once."""
        with self.database.read() as session:
            return session.scalar(select(func.min(WorkerRow.id)).where(self._alive))

    def load(self, queue: Queue) -> Load:
        def count(state: str) -> Select[int]:
            return select(func.count(JobRow.id)).where(jobs_in(queue, state))

        slots = select(func.coalesce(func.sum(WorkerRow.slots), 0))
        parts = (
            slots.where(self._alive, WorkerRow.queue == queue),
            count("running"),
            count("queued"),
            select(func.min(JobRow.created_at)).where(jobs_in(queue, "queued")),
        )
        with self.database.read() as session:
            return Load(*session.execute(select(*(p.scalar_subquery() for p in parts))).one())

    @property
    def _alive(self) -> ColumnElement[bool]:
        return WorkerRow.alive_until > self.database.clock
