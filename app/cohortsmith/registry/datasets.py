"""Uploaded tables. Each is kept as Parquet twice: as it was understood, and as it was written."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import IO

import polars as pl
import pyarrow.parquet as pq
from pydantic import BaseModel
from sqlalchemy import select
from sqlalchemy.orm import Session

from cohortsmith.errors import ConflictError, Notice
from cohortsmith.registry.blobs import Blobs
from cohortsmith.registry.creation import Page, Retry, find, new_id, newest_first
from cohortsmith.registry.database import Database
from cohortsmith.registry.recognition import Recognition, columns_of
from cohortsmith.registry.schema import DatasetRow, JobRow
from cohortsmith.settings import Settings
from cohortsmith.tables.columns import Column
from cohortsmith.tables.isolation import Order, Readers
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.options import ReadOptions, Source
from cohortsmith.tables.written import Reading, WrittenTable


class Dataset(BaseModel):
    id: str
    name: str
    rows: int
    sha256: str
    size: int
    created_at: datetime
    source: Source
    warnings: list[Notice]
    columns: list[Column]


def _show(row: DatasetRow) -> Dataset:
    return Dataset(
        id=row.id, sha256=row.sha256, size=row.size, created_at=row.created_at, **row.description
    )


def _read_by(job: JobRow) -> list[str | None]:
    """Its own dataset, and those of a study's linked tables."""
    tables = job.request.get("study", {}).get("tables") or {}
    return [job.dataset, *(table.get("dataset") for table in tables.values())]


@dataclass(frozen=True)
class Datasets:
    database: Database
    blobs: Blobs
    settings: Settings
    recognition: Recognition
    readers: Readers = field(default_factory=Readers)

    def create(
        self, path: Path, name: str, options: ReadOptions, idempotency_key: str | None
    ) -> Dataset:
        with path.open("rb") as file:
            return self.create_from(file, name, options, idempotency_key)

    def create_from(
        self,
        file: IO[bytes],
        name: str,
        options: ReadOptions,
        idempotency_key: str | None,
        same_people_as: str | None = None,
    ) -> Dataset:
        """`file` is open, has a descriptor, and need have no name."""
        file.seek(0)
        digest = hashlib.sha256()
        while chunk := file.read(2**20):
            digest.update(chunk)
        sha256, size = digest.hexdigest(), file.tell()
        retry = Retry.of(idempotency_key, sha256, name, options.model_dump(exclude_defaults=True))
        if earlier := retry.earlier(self.database, DatasetRow):
            return _show(earlier)
        named = self.recognition.file_of(same_people_as) if same_people_as else None
        order = Order(options=options, limits=Limits.model_validate(self.settings))
        description, rows, cells = self.readers.read(file, order)
        id, fingerprint = new_id("ds"), description.fingerprint
        shown = description.model_dump(mode="json", exclude={"reading", "fingerprint"})
        row = DatasetRow(
            id=id,
            sha256=sha256,
            size=size,
            blob=f"datasets/{id}.parquet",
            cells_blob=(cells_blob := f"cells/{id}.parquet"),
            description={"name": name} | shown,
            reading=description.reading.model_dump(mode="json", exclude_defaults=True),
            digest=fingerprint.digest,
        )
        self.recognition.catch_up(fingerprint.rows)
        overlaps = self.recognition.overlaps(row, fingerprint, rows)

        def admit(session: Session) -> None:
            found = self.recognition.admit(session, row, fingerprint, named, overlaps)
            warnings = [*shown["warnings"], *(warning.model_dump() for warning in found)]
            row.description = row.description | {"warnings": warnings}

        self.blobs.put(row.blob, rows)
        self.blobs.put(cells_blob, cells)
        if (kept := retry.insert(self.database, row, admit)) is not row:
            self._delete_blobs(row)
        return _show(kept)

    def get(self, id: str) -> Dataset:
        with self.database.read() as session:
            return _show(find(session, DatasetRow, id))

    def page(self, limit: int, cursor: str | None) -> Page[Dataset]:
        return newest_first(self.database, DatasetRow, limit, cursor, _show)

    def open(self, id: str) -> tuple[Dataset, Callable[[Sequence[str]], pl.DataFrame]]:
        """The record, and a function that reads columns by name."""
        with self.database.read() as session:
            row = find(session, DatasetRow, id)
        return _show(row), columns_of(self.blobs.get(row.blob))

    def open_in_parts(
        self, id: str
    ) -> tuple[Dataset, Callable[[Sequence[str], int], Iterator[pl.DataFrame]]]:
        """The record, and a function that reads columns by name, so many rows at a time."""
        with self.database.read() as session:
            row = find(session, DatasetRow, id)

        def read(names: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
            file = pq.ParquetFile(self.blobs.open(row.blob), pre_buffer=False)
            for batch in file.iter_batches(rows, columns=names, use_threads=False):
                yield pl.DataFrame(batch)

        return _show(row), read

    def open_written(self, id: str) -> WrittenTable:
        """For a private release, which must find every charge that was made to the same table."""
        self.recognition.catch_up_with(id)
        with self.database.read() as session:
            row = find(session, DatasetRow, id)
        dataset, load = _show(row), columns_of(self.blobs.get(row.cells_blob or row.blob))
        reading = None if row.reading is None else Reading.model_validate(row.reading)
        return WrittenTable(id, dataset.source, dataset.columns, dataset.warnings, reading, load)

    def with_written_cells(self, id: str) -> str:
        """This dataset, or if it lacks them the newest upload of its file that has them."""
        with self.database.read() as session:
            row = find(session, DatasetRow, id)
            kept = select(DatasetRow.id).where(
                DatasetRow.sha256 == row.sha256, DatasetRow.cells_blob.is_not(None)
            )
            newest = session.scalars(kept.order_by(DatasetRow.position.desc())).first()
        return id if row.cells_blob or newest is None else newest

    def delete(self, id: str) -> None:
        self.recognition.catch_up_with(id)
        with self.database.write() as session:
            row = find(session, DatasetRow, id, lock=True)
            unfinished = select(JobRow).where(JobRow.state.in_(["queued", "running"]))
            using = (job.id for job in session.scalars(unfinished).all() if id in _read_by(job))
            if job := next(using, None):
                raise ConflictError(
                    "dataset_in_use", f"Job {job} needs this dataset. Wait for it, or cancel it."
                )
            session.delete(row)
            self.recognition.forget(session, row)
            # Within the transaction, so that a failure of the storage leaves the record too.
            self._delete_blobs(row)

    def _delete_blobs(self, row: DatasetRow) -> None:
        for key in filter(None, (row.blob, row.cells_blob)):
            self.blobs.delete(key)
