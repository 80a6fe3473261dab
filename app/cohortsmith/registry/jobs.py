"""Jobs as their users see them: submitted, watched and cancelled."""

import logging
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cohortsmith.errors import ConflictError, Fault, TooManyRequestsError
from cohortsmith.registry.broker import Broker
from cohortsmith.registry.callers import current_caller
from cohortsmith.registry.creation import Page, Retry, find, new_id, newest_first
from cohortsmith.registry.database import Database
from cohortsmith.registry.ledger import Cost, charge, log_charge
from cohortsmith.registry.queues import AUTOMATIC_KINDS, queue_of
from cohortsmith.registry.schema import DatasetRow, Document, JobRow, now
from cohortsmith.settings import Settings

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]

log = logging.getLogger(__name__)


class JobError(BaseModel):
    code: str
    detail: str
    errors: list[Fault] = []


class Job(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: str
    kind: str
    state: State
    progress: float
    stage: str
    attempt: int
    result: Document | None
    error: JobError | None
    request: Document
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None

    @property
    def has_ended(self) -> bool:
        return self.state not in ("queued", "running")


@dataclass(frozen=True)
class Jobs:
    database: Database
    broker: Broker
    settings: Settings

    def earlier(self, retry: Retry) -> Job | None:
        row = retry.earlier(self.database, JobRow)
        return Job.model_validate(row) if row else None

    def submit(self, kind: str, request: Document, dataset: str | None, retry: Retry) -> Job:
        """The job is committed before it is published, and stands even if that fails.

        A private job commits together with its charge.
        """
        cost = Cost.of(kind, request)
        if cost and dataset is None:
            raise ValueError("A private job must name the dataset that it is charged to.")
        row = JobRow(id=new_id("job"), kind=kind, request=request, dataset=dataset)
        if caller := current_caller.get():
            caller.sign(row)

        def admit(session: Session) -> None:
            source = find(session, DatasetRow, dataset, lock=True) if dataset else None
            if caller and kind not in AUTOMATIC_KINDS:
                self._require_room(session, row)
            if cost and source:
                charge(self.database, session, row, 1, source.sha256, cost)

        kept = retry.insert(self.database, row, admit)
        if kept is row:
            log.info("job queued", extra={"job_id": row.id, "kind": kind})
            if cost:
                log_charge(row, 1, cost)
            self.broker.publish(row.id, queue_of(kind))
        return Job.model_validate(kept)

    def _require_room(self, session: Session, job: JobRow) -> None:
        self.database.take_turns(session, f"jobs of {job.key}")
        others = select(JobRow.id).where(
            JobRow.state == "queued",
            JobRow.key == job.key,
            JobRow.kind.not_in(AUTOMATIC_KINDS),
            JobRow.id != job.id,
        )
        queued, most = session.scalars(others).all(), self.settings.max_queued_jobs
        if len(queued) >= most:
            raise TooManyRequestsError(
                "too_many_jobs",
                f"You have {len(queued)} job(s) waiting, and the limit is {most}. Let one start, "
                "cancel one, or raise COHORTSMITH_MAX_QUEUED_JOBS.",
                retry_after=10,
            )

    def get(self, id: str) -> Job:
        with self.database.read() as session:
            return Job.model_validate(find(session, JobRow, id))

    def page(self, limit: int, cursor: str | None, state: State | None) -> Page[Job]:
        filters = [JobRow.state == state] if state else []
        return newest_first(self.database, JobRow, limit, cursor, Job.model_validate, *filters)

    def cancel(self, id: str) -> Job:
        """It takes hold at once: the attempt can write nothing more, and its supervisor ends it."""
        with self.database.write() as session:
            row = find(session, JobRow, id, lock=True)
            if row.state in ("succeeded", "failed"):
                raise ConflictError(
                    "job_finished",
                    f"The job has already {row.state}, so there is nothing to cancel.",
                )
            if row.state != "cancelled":
                row.state, row.stage, row.finished_at = "cancelled", "cancelled", now()
        return Job.model_validate(row)

    def count_by_state(self) -> dict[str, int]:
        with self.database.read() as session:
            rows = session.execute(select(JobRow.state, func.count()).group_by(JobRow.state))
            return dict(rows.all())
