"""Jobs as their users see them: submitted, watched and cancelled."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict
from sqlalchemy import func, select, update

from cohortsmith.errors import ConflictError, Fault
from cohortsmith.registry.broker import Broker
from cohortsmith.registry.creation import Page, Retry, find, new_id, newest_first
from cohortsmith.registry.database import Database
from cohortsmith.registry.schema import DatasetRow, Document, JobRow, now

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]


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

    def earlier(self, retry: Retry) -> Job | None:
        row = retry.earlier(self.database, JobRow)
        return Job.model_validate(row) if row else None

    def submit(self, kind: str, request: Document, dataset: str | None, retry: Retry) -> Job:
        """The job is committed before it is published, and stands even if that fails."""
        row = JobRow(id=new_id("job"), kind=kind, request=request, dataset=dataset)
        kept = retry.insert(
            self.database,
            row,
            lambda session: dataset and find(session, DatasetRow, dataset, lock=True),
        )
        if kept is row:
            self.publish(row.id)
        return Job.model_validate(kept)

    def publish(self, id: str) -> bool:
        if published := self.broker.publish(id):
            with self.database.write() as session:
                waiting = update(JobRow).where(JobRow.id == id, JobRow.state == "queued")
                session.execute(waiting.values(published=self.database.clock))
        return published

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
