"""Models, their immutable versions, and aliases."""

import hashlib
import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any

from pydantic import BaseModel, Field
from sqlalchemy import ColumnElement, Executable, Row, Select, func, select, true, update
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from cohortsmith.errors import ConflictError, NotFoundError, Notice, listing
from cohortsmith.registry.attempts import Attempt
from cohortsmith.registry.blobs import Blobs
from cohortsmith.registry.creation import Page, Retry, bad_cursor, numeric_cursor, page_of
from cohortsmith.registry.database import Database
from cohortsmith.registry.schema import (
    AliasRow,
    AnswerRow,
    JobRow,
    ModelRow,
    ReportRow,
    VersionRow,
    now,
)
from cohortsmith.spec.base import NAME_PATTERN
from cohortsmith.spec.privacy import Privacy
from cohortsmith.spec.rules import RuleSummary
from cohortsmith.spec.study import Study, Training

ALIAS_PATTERN = r"^[A-Za-z][A-Za-z0-9._-]{0,63}$"


class Step(BaseModel):
    """One derivation. A private version does not name a parent that is not private."""

    parent: str | None
    parent_sha256: str | None
    changes: dict[str, Any]
    population_sha256: str | None = None
    seed: int
    job: str
    release: str


class Import(BaseModel):
    """What the archive says of itself. Its dataset, parents and jobs are another installation's."""

    exported_as: str
    imported_at: datetime


class Lineage(BaseModel):
    """The fit, then each step by which the version was derived from it.

    For scope `full`, whatever was read from the rows is null. The job names the dataset.
    """

    dataset: str | None = None
    dataset_sha256: str | None = None
    study: Study = Field(description="As the fit was asked for.")
    parent: str | None = None
    job: str
    seed: int
    settings: Training
    device: str
    release: str
    subjects_used: int | None = None
    subjects_dropped: int | None = None
    steps: list[Step] = []
    imported: Import | None = None


class VersionContent(BaseModel):
    description: str | None
    study: Study
    privacy: Privacy = Privacy()
    rules: list[RuleSummary] = Field([], description="Those found in the rows, or declared.")
    warnings: list[Notice]
    lineage: Lineage


class Version(VersionContent):
    name: str
    version: int
    aliases: list[str]
    draft: bool = Field(
        False, description="Whether it is hidden from guests until it is published."
    )
    created_at: datetime
    sha256: str = Field(description="Of the stored model.")
    blob: str = Field(exclude=True)

    @property
    def ref(self) -> str:
        return f"{self.name}@{self.version}"


class Model(BaseModel):
    name: str
    version: int = Field(description="The newest.")
    aliases: dict[str, int]


@dataclass(frozen=True)
class Versions:
    """With `private_only`, there are only published versions whose scope is `full`."""

    database: Database
    blobs: Blobs
    private_only: bool = False

    def create(
        self,
        attempt: Attempt,
        name: str,
        content: VersionContent,
        data: bytes,
        *,
        draft: bool = False,
        answers: Mapping[str, str] | None = None,
    ) -> None:
        """The version, its `answers` by question, and the job's success commit together."""
        self.blobs.put(attempt.blob, data)
        with self.database.write() as session:
            row = self._add(session, name, content, attempt.blob, data, draft)
            session.flush()
            session.add_all(
                AnswerRow(name=name, version=row.version, question=question, content=answer)
                for question, answer in (answers or {}).items()
            )
            attempt.succeed(session, {"model": f"{name}@{row.version}"})

    def earlier(self, retry: Retry) -> Version | None:
        row = retry.earlier(self.database, VersionRow)
        return None if row is None else self.get(f"{row.name}@{row.version}")

    def create_imported(
        self, name: str, content: VersionContent, data: bytes, retry: Retry, *, draft: bool
    ) -> Version:
        blob = f"models/import_{secrets.token_hex(12)}.zip"
        self.blobs.put(blob, data)
        try:
            with self.database.write() as session:
                row = self._add(session, name, content, blob, data, draft)
                row.idempotency_key, row.fingerprint = retry.key, retry.fingerprint
        except IntegrityError:
            self.blobs.delete(blob)
            if (earlier := self.earlier(retry)) is None:
                raise
            return earlier
        return _show(row, [])

    def _add(
        self,
        session: Session,
        name: str,
        content: VersionContent,
        blob: str,
        data: bytes,
        draft: bool,
    ) -> VersionRow:
        count = self.database.upsert(
            ModelRow, {"name": name, "last_version": 1}, {"last_version": ModelRow.last_version + 1}
        )
        row = VersionRow(
            name=name,
            version=session.scalar(count.returning(ModelRow.last_version)),
            blob=blob,
            sha256=hashlib.sha256(data).hexdigest(),
            privacy_scope=content.privacy.scope,
            draft=draft,
            description=content.model_dump(mode="json"),
        )
        session.add(row)
        return row

    def discard_unused(self, attempt: Attempt) -> None:
        """For an attempt that has ended, however it did."""
        # Taking the job's row first waits out a commit that is still in flight.
        with self.database.write() as session:
            attempt.lock(session)
            used = session.scalar(select(VersionRow.name).where(VersionRow.blob == attempt.blob))
        if used is None:
            self.blobs.delete(attempt.blob)

    def get(self, ref: str) -> Version:
        if not (rows := self.database.run(_with_aliases(ref, self.private_only))):
            raise _not_found(ref)
        return _show(rows[0], [row for row in rows if row.alias])

    def models(self, limit: int, cursor: str | None) -> Page[Model]:
        if cursor is not None and not re.fullmatch(NAME_PATTERN, cursor):
            raise bad_cursor()
        query = select(VersionRow.name, func.max(VersionRow.version)).where(
            self._visible, VersionRow.name > (cursor or "")
        )
        with self.database.read() as session:
            rows = session.execute(
                query.group_by(VersionRow.name).order_by(VersionRow.name).limit(limit + 1)
            ).all()
            aliases = self._aliases(session, [name for name, _ in rows])
        models = [
            Model(
                name=name,
                version=newest,
                aliases={a.alias: a.version for a in aliases if a.name == name},
            )
            for name, newest in rows
        ]
        return page_of(models, limit, lambda model: model, lambda model: model.name)

    def page(self, name: str, limit: int, cursor: str | None) -> Page[Version]:
        with self.database.read() as session:
            name = self._find(session, name).name
            query = select(VersionRow).where(
                self._visible, VersionRow.name == name, VersionRow.version < numeric_cursor(cursor)
            )
            rows = session.scalars(query.order_by(VersionRow.version.desc()).limit(limit + 1)).all()
            aliases = self._aliases(session, [name])
        return page_of(rows, limit, lambda row: _show(row, aliases), lambda row: row.version)

    def publish(self, ref: str) -> Version:
        with self.database.write() as session:
            row = self._find(session, ref, lock=True)
            row.draft = False
            return _show(row, self._aliases(session, [row.name]))

    def set_alias(self, name: str, alias: str, number: int) -> Version:
        with self.database.write() as session:
            row = self._find(session, f"{name}@{number}", lock=True)
            target = {"version": number}
            session.execute(
                self.database.upsert(AliasRow, {"name": name, "alias": alias} | target, target)
            )
            return _show(row, self._aliases(session, [name]))

    def delete_alias(self, name: str, alias: str) -> None:
        with self.database.write() as session:
            self._find(session, f"{name}@{alias}", lock=True)
            if row := session.get(AliasRow, (name, alias)):
                session.delete(row)

    def delete(self, ref: str) -> None:
        with self.database.write() as session:
            row = self._find(session, ref, lock=True)
            if aliases := _show(row, self._aliases(session, [row.name])).aliases:
                raise ConflictError(
                    "version_has_aliases",
                    f"The alias {listing(aliases)} points at {ref}. Move or delete it first.",
                )
            _remove_report(session, row)
            session.delete(row)
        self.blobs.delete(row.blob)

    @property
    def _visible(self) -> ColumnElement[bool]:
        return _visible(self.private_only)

    def _aliases(self, session: Session, names: list[str]) -> Sequence[AliasRow]:
        query = select(AliasRow).join(VersionRow).where(self._visible, AliasRow.name.in_(names))
        return session.scalars(query.order_by(AliasRow.alias)).all()

    def _find(self, session: Session, ref: str, *, lock: bool = False) -> VersionRow:
        query = _named(ref, self.private_only)
        if row := session.scalar(query.with_for_update(of=VersionRow) if lock else query):
            return row
        raise _not_found(ref)


def _visible(private_only: bool) -> ColumnElement[bool]:
    return (VersionRow.privacy_scope == "full") & ~VersionRow.draft if private_only else true()


def _named(ref: str, private_only: bool) -> Select[VersionRow]:
    name, at, which = ref.partition("@")
    numbered = re.fullmatch(r"[0-9]{1,9}", which)
    if not re.fullmatch(NAME_PATTERN, name) or (
        at and not (numbered or re.fullmatch(ALIAS_PATTERN, which))
    ):
        raise _not_found(ref)
    query = select(VersionRow).where(_visible(private_only), VersionRow.name == name)
    if numbered:
        query = query.where(VersionRow.version == int(which))
    elif at:
        query = query.join(AliasRow).where(AliasRow.alias == which)
    return query.order_by(VersionRow.version.desc()).limit(1)


@lru_cache(maxsize=256)  # building it takes longer than running it
def _with_aliases(ref: str, private_only: bool) -> Executable:
    """A row for each of the version's aliases, or one with none."""
    found = _named(ref, private_only).subquery()
    its_own = (AliasRow.name == found.c.name) & (AliasRow.version == found.c.version)
    return select(found, AliasRow.alias).outerjoin(AliasRow, its_own).order_by(AliasRow.alias)


def _not_found(ref: str) -> NotFoundError:
    lister = (
        "/v1/models/{name}/versions lists versions and aliases"
        if "@" in ref
        else "/v1/models lists them"
    )
    return NotFoundError("model_not_found", f"There is no model {ref[:140]!r}. GET {lister}.")


def _remove_report(session: Session, version: VersionRow) -> None:
    if report := session.get(ReportRow, (version.name, version.version), with_for_update=True):
        unfinished = (JobRow.id == report.job) & JobRow.state.in_(["queued", "running"])
        ending = {"state": "cancelled", "stage": "cancelled", "finished_at": now()}
        session.execute(update(JobRow).where(unfinished).values(ending))
        session.delete(report)
        session.flush()


def _show(row: VersionRow | Row[Any], aliases: Sequence[AliasRow | Row[Any]]) -> Version:
    return Version(
        name=row.name,
        version=row.version,
        aliases=[alias.alias for alias in aliases if alias.version == row.version],
        draft=row.draft,
        created_at=row.created_at,
        sha256=row.sha256,
        blob=row.blob,
        **row.description,
    )
