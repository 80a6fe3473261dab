"""Finds which uploads hold the same people, so that saving a file again escapes no budget."""

import io
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import polars as pl
from sqlalchemy import select, update
from sqlalchemy.orm import Session

from cohortsmith.errors import Notice, UnavailableError
from cohortsmith.registry.blobs import Blobs
from cohortsmith.registry.creation import find
from cohortsmith.registry.database import Database
from cohortsmith.registry.ledger import files_in_use, files_of, hold, join
from cohortsmith.registry.schema import ChargeRow, DatasetRow, FingerprintRow
from cohortsmith.tables.columns import Column
from cohortsmith.tables.fingerprints import Fingerprint, fingerprint
from cohortsmith.tables.overlap import common_columns, shared_rows

# By a file's SHA-256: how a new upload is like it, in words.
Overlaps = dict[str, str]

log = logging.getLogger(__name__)


def columns_of(parquet: bytes) -> Callable[[Sequence[str]], pl.DataFrame]:
    return lambda names: pl.scan_parquet(io.BytesIO(parquet)).select(names).collect()


@dataclass(frozen=True)
class Recognition:
    database: Database
    blobs: Blobs

    def file_of(self, dataset: str) -> str:
        """A deleted dataset is still known by its charges."""
        charged = select(ChargeRow.sha256).where(ChargeRow.dataset == dataset).limit(1)
        with self.database.read() as session:
            known = session.scalar(charged) if dataset.isidentifier() else None
            return known or find(session, DatasetRow, dataset).sha256

    def catch_up_with(self, dataset: str) -> None:
        with self.database.read() as session:
            rows = find(session, DatasetRow, dataset).description["rows"]
        self.catch_up(rows)

    def catch_up(self, rows: int) -> None:
        """Takes the fingerprints of datasets of so many rows that were stored without one."""
        lacking = select(DatasetRow).where(
            DatasetRow.digest.is_(None), DatasetRow.description["rows"].as_integer() == rows
        )
        with self.database.read() as session:
            datasets = session.scalars(lacking).all()
        for dataset in datasets:
            if (frame := self._stored(dataset, _names(dataset))) is None:
                continue
            found = fingerprint(frame, [Column(**each) for each in dataset.description["columns"]])
            noted = update(DatasetRow).where(DatasetRow.id == dataset.id)
            with self.database.write() as session:
                if session.scalar(noted.values(digest=found.digest).returning(DatasetRow.id)):
                    self._register(session, dataset.sha256, found)

    def overlaps(self, new: DatasetRow, own: Fingerprint, parquet: bytes) -> Overlaps:
        """With files whose ledger is in use. It reads them, so ask outside a transaction."""
        with self.database.read() as session:
            files = files_in_use(session) - set(files_of(session, new.sha256))
            stored = session.scalars(select(DatasetRow).where(DatasetRow.sha256.in_(files))).all()
            found = {
                sha256: "Several of its columns have exactly the same values"
                for sha256, theirs in _of_length(session, own.rows)
                if sha256 in files and own.shares_columns_with(theirs)
            }
        for other in {(each.sha256, each.digest): each for each in stored}.values():
            names = common_columns(_names(new), _names(other))
            if other.sha256 in found or len(names) < 2:
                continue
            theirs = self._stored(other, list(names.values()))
            if theirs is not None and (
                share := shared_rows(columns_of(parquet)(list(names)), theirs)
            ):
                found[other.sha256] = f"{share:.0%} of the shorter table's rows are in both"
        return found

    def admit(
        self,
        session: Session,
        new: DatasetRow,
        own: Fingerprint,
        same_people_as: str | None,
        overlaps: Overlaps,
    ) -> list[Notice]:
        """Joins a new upload to the ledgers that it belongs to, and gives its warnings."""
        hold(self.database, session)
        if same_people_as:
            join(session, new.sha256, same_people_as)
        expected = files_of(session, new.sha256)
        self._register(session, new.sha256, own)
        files, warnings = files_of(session, new.sha256), []
        if (joined := set(files) - set(expected)) and new.sha256 in files_in_use(session):
            detail = (
                f"This holds the same rows as {_described(session, sorted(joined))}, so it shares "
                "that privacy budget and its charges."
            )
            warnings.append(Notice(code="same_table", detail=detail))
        for sha256, evidence in overlaps.items():
            if sha256 not in files:
                files += (theirs := files_of(session, sha256))
                detail = (
                    f"This largely overlaps {_described(session, [sha256, *theirs])}, which has a "
                    f"privacy budget or charges. {evidence}. If they hold the same people, upload "
                    "it again with `same_people_as`, or its releases will escape that budget."
                )
                warnings.append(Notice(code="overlaps_dataset", detail=detail))
        return warnings

    def forget(self, session: Session, deleted: DatasetRow) -> None:
        """A fingerprint stays only where there is a budget or a charge for it to lead back to."""
        hold(self.database, session)
        twin = select(DatasetRow.id).filter_by(sha256=deleted.sha256, digest=deleted.digest)
        if deleted.sha256 in files_in_use(session) or session.scalars(twin).first():
            return
        if row := session.get(FingerprintRow, (deleted.sha256, deleted.digest or "")):
            session.delete(row)

    def _register(self, session: Session, sha256: str, own: Fingerprint) -> None:
        hold(self.database, session)
        for other, theirs in _of_length(session, own.rows):
            if own.is_same_table(theirs):
                join(session, sha256, other)
        content = own.model_dump(mode="json")
        session.merge(
            FingerprintRow(sha256=sha256, digest=own.digest, rows=own.rows, content=content)
        )

    def _stored(self, dataset: DatasetRow, names: list[str]) -> pl.DataFrame | None:
        """One dataset that is lost or damaged must not stop work on the others."""
        try:
            return columns_of(self.blobs.get(dataset.blob))(names)
        except (UnavailableError, pl.exceptions.PolarsError):
            log.warning("a dataset could not be compared", extra={"dataset": dataset.id})
            return None


def _names(dataset: DatasetRow) -> list[str]:
    return [column["name"] for column in dataset.description["columns"]]


def _of_length(session: Session, rows: int) -> list[tuple[str, Fingerprint]]:
    found = session.scalars(select(FingerprintRow).where(FingerprintRow.rows == rows))
    return [(row.sha256, Fingerprint.model_validate(row.content)) for row in found]


def _described(session: Session, files: list[str]) -> str:
    """By an id that `same_people_as` takes."""
    stored = select(DatasetRow.id).where(DatasetRow.sha256.in_(files))
    first_named = (DatasetRow.sha256 != files[0], DatasetRow.position)
    if id := session.scalars(stored.order_by(*first_named)).first():
        return f"dataset {id}"
    id = session.scalars(select(ChargeRow.dataset).where(ChargeRow.sha256.in_(files))).first()
    return f"the deleted dataset {id}" if id else "a deleted dataset"
