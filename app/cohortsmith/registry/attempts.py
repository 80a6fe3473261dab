"""Jobs as workers see them. Every write is conditional on the attempt that makes it."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, and_, func, select, update
from sqlalchemy.orm import Session

from cohortsmith.errors import ConflictError
from cohortsmith.registry.creation import find
from cohortsmith.registry.database import Database
from cohortsmith.registry.jobs import JobError
from cohortsmith.registry.ledger import Cost, charge, log_charge
from cohortsmith.registry.queues import jobs_in
from cohortsmith.registry.schema import ChargeRow, Document, JobRow, now
from cohortsmith.settings import Queue, Settings


class AttemptLostError(Exception):
    """The job was cancelled, or has been given to another attempt."""


@dataclass(frozen=True)
class Attempt:
    job: str
    number: int

    @property
    def blob(self) -> str:
        return f"models/{self.job}-{self.number}.zip"

    @property
    def is_current(self) -> ColumnElement[bool]:
        return and_(JobRow.id == self.job, JobRow.attempt == self.number, JobRow.state == "running")

    def change(self, session: Session, **values: Any) -> None:
        if (
            session.scalar(
                update(JobRow).where(self.is_current).values(values).returning(JobRow.id)
            )
            is None
        ):
            raise AttemptLostError

    def lock(self, session: Session) -> None:
        session.execute(select(JobRow.id).where(JobRow.id == self.job).with_for_update())

    def succeed(self, session: Session, result: Document) -> None:
        self.change(
            session, state="succeeded", stage="done", progress=1.0, result=result, finished_at=now()
        )


@dataclass(frozen=True)
class Attempts:
    database: Database
    settings: Settings

    def claim(self, queue: Queue) -> Attempt | None:
        """The job that has waited longest. None if none waits: a repeated message does nothing."""
        first = (
            select(JobRow.id)
            .where(jobs_in(queue, "queued"))
            .order_by(JobRow.position)
            .limit(1)
            .with_for_update(skip_locked=True)
            .correlate(None)
        )
        claim = update(JobRow).where(JobRow.id == first.scalar_subquery(), JobRow.state == "queued")
        claim = claim.values(
            state="running",
            stage="starting",
            attempt=JobRow.attempt + 1,
            lease_expires=self._lease(),
            started_at=now(),
        )
        with self.database.write() as session:
            claimed = session.execute(claim.returning(JobRow.id, JobRow.attempt)).one_or_none()
        return Attempt(*claimed) if claimed else None

    def log_context(self, attempt: Attempt) -> dict[str, object]:
        """What ties an attempt's lines in the log to the request that asked for it."""
        with self.database.read() as session:
            request_id = session.scalar(select(JobRow.request_id).where(JobRow.id == attempt.job))
        return {"job_id": attempt.job, "attempt": attempt.number, "request_id": request_id}

    def confirm(self, attempt: Attempt) -> None:
        with self.database.read() as session:
            if session.scalar(select(JobRow.id).where(attempt.is_current)) is None:
                raise AttemptLostError

    def pay(self, attempt: Attempt) -> None:
        """Before a private job reads any rows. Each attempt draws new noise, so each is charged."""
        first = select(ChargeRow).where(ChargeRow.job == attempt.job, ChargeRow.attempt == 1)
        with self.database.read() as session:
            job = find(session, JobRow, attempt.job)
            paid = session.scalar(first)
        if (cost := Cost.of(job.kind, job.request)) is None:
            return
        if paid is None:
            raise ConflictError(
                "charge_missing",
                "The ledger has no charge for this job. Run `cohortsmith verify`, and ask again.",
            )
        if attempt.number > 1:
            with self.database.write() as session:
                attempt.change(session, stage="starting")  # a cancelled job is charged no more
                charge(self.database, session, job, attempt.number, paid.sha256, cost)
            log_charge(job, attempt.number, cost)

    def renew(self, attempt: Attempt) -> None:
        self._change(attempt, lease_expires=self._lease())

    def report(self, attempt: Attempt, stage: str, progress: float) -> None:
        self._change(attempt, stage=stage, progress=progress)

    def fail(self, attempt: Attempt, error: JobError) -> None:
        self._change(attempt, **_failed(error))

    def give_back(self, attempt: Attempt) -> None:
        """For a worker that is stopping. It does not count against the job."""
        self._change(attempt, **_WAITING)

    def abandon(self, attempt: Attempt, cause: str) -> None:
        self._retry_or_fail(attempt.is_current, cause)

    def recover_expired(self) -> list[str]:
        expired = and_(JobRow.state == "running", JobRow.lease_expires < self.database.clock)
        with self.database.read() as session:
            jobs = list(session.scalars(select(JobRow.id).where(expired)))
        for job in jobs:  # one at a time, so that two sweepers cannot deadlock
            self._retry_or_fail(and_(JobRow.id == job, expired), "its worker stopped answering")
        return jobs

    def count_lost(self) -> int:
        with self.database.read() as session:
            return session.scalar(select(func.sum(JobRow.attempts_lost))) or 0

    def _retry_or_fail(self, which: ColumnElement[bool], cause: str) -> None:
        most = self.settings.max_attempts
        detail = (
            f"The job was tried {most} time(s); the last time, {cause}. Check the worker's memory "
            "and its log."
        )
        lose = update(JobRow).where(which).values(attempts_lost=JobRow.attempts_lost + 1)
        with self.database.write() as session:
            error = JobError(code="attempts_exhausted", detail=detail)
            session.execute(lose.where(JobRow.attempts_lost + 1 >= most).values(_failed(error)))
            session.execute(lose.where(JobRow.attempts_lost + 1 < most).values(_WAITING))

    def _change(self, attempt: Attempt, **values: Any) -> None:
        with self.database.write() as session:
            attempt.change(session, **values)

    def _lease(self) -> ColumnElement[float]:
        return self.database.clock + self.settings.lease_seconds


_WAITING = {"state": "queued", "stage": "queued", "progress": 0.0}


def _failed(error: JobError) -> dict[str, Any]:
    return {"state": "failed", "stage": "failed", "error": error.model_dump(), "finished_at": now()}
