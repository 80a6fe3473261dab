"""The report of each version, and the job that makes it."""

from dataclasses import dataclass

from sqlalchemy import select
from sqlalchemy.orm import Session

from cohortsmith.errors import NotFoundError
from cohortsmith.registry.attempts import Attempt, AttemptLostError
from cohortsmith.registry.callers import current_caller
from cohortsmith.registry.creation import find, new_id
from cohortsmith.registry.database import Database
from cohortsmith.registry.jobs import Job, Jobs
from cohortsmith.registry.queues import queue_of
from cohortsmith.registry.schema import (
    ChargeRow,
    DatasetRow,
    Document,
    JobRow,
    ReportRow,
    VersionRow,
)
from cohortsmith.registry.versions import Version


@dataclass(frozen=True)
class Reports:
    database: Database
    jobs: Jobs

    def source(self, version: Version) -> str | None:
        """The version's dataset, or else the newest upload of the same bytes."""
        with self.database.read() as session:
            return _source(session, version)

    def get(self, version: Version) -> Document | None:
        """None until it is made, and again once the real rows that it lacked have come."""
        with self.database.read() as session:
            return _current(session, version)

    def request(self, version: Version) -> Job | None:
        """The job that is making the report, queued now if none is. None if it is made.

        The job names no dataset, so that it never stands in the way of deleting one.
        """
        key = (version.name, version.version)
        with self.database.write() as session:
            if session.get(VersionRow, key, with_for_update=True) is None:
                raise NotFoundError("model_not_found", f"{version.ref} has been deleted.")
            if row := session.get(ReportRow, key):
                job = Job.model_validate(find(session, JobRow, row.job))
                if not job.has_ended:
                    return job
                if _current(session, version) is not None:
                    return None
            order = {"model": version.ref}
            queued = JobRow(id=new_id("job"), kind="report", request=order, fingerprint="")
            if caller := current_caller.get():
                caller.sign(queued)
            session.add(queued)
            session.merge(ReportRow(name=version.name, version=version.version, job=queued.id))
        self.jobs.broker.publish(queued.id, queue_of("report"))
        return Job.model_validate(queued)

    def keep(self, attempt: Attempt, version: Version, tried: str | None, report: Document) -> None:
        """The report and the job's success commit together."""
        with self.database.write() as session:
            row = session.get(ReportRow, (version.name, version.version), with_for_update=True)
            if row is None:
                raise AttemptLostError
            row.content, row.tried = report, tried
            attempt.succeed(session, {"model": version.ref})


def _current(session: Session, version: Version) -> Document | None:
    row = session.get(ReportRow, (version.name, version.version))
    if row is None or row.content is None:
        return None
    has_come = row.content["dataset"] is None and _source(session, version) not in (None, row.tried)
    return None if has_come else row.content


def _charge_behind(session: Session, id: str) -> ChargeRow | None:
    """A private version does not name its source, but the job that paid for it does.

    That may be an ancestor's. Jobs are followed and not versions, which can be deleted.
    """
    job = session.scalar(select(JobRow).where(JobRow.id == id))
    while job is not None:
        charge = session.scalars(select(ChargeRow).where(ChargeRow.job == job.id)).first()
        if charge or "parent" not in job.request:
            return charge
        made_parent = JobRow.result["model"].as_string() == job.request["parent"]
        job = session.scalar(select(JobRow).where(JobRow.kind == "derive", made_parent))
    return None


def _source(session: Session, version: Version) -> str | None:
    dataset, sha256 = version.lineage.dataset, version.lineage.dataset_sha256
    if sha256 is None:
        if (charge := _charge_behind(session, version.lineage.job)) is None:
            return None
        dataset, sha256 = charge.dataset, charge.sha256
    same = select(DatasetRow.id).where(DatasetRow.sha256 == sha256)
    own_first = (DatasetRow.id != dataset, DatasetRow.position.desc())
    return session.scalar(same.order_by(*own_first).limit(1))
