"""Uploaded tables. Each is kept as Parquet, as it was understood."""

import hashlib
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import IO

import polars as pl
from pydantic import BaseModel
from sqlalchemy import select

from cohortsmith.errors import ConflictError, Notice
from cohortsmith.registry.blobs import Blobs
from cohortsmith.registry.creation import Page, Retry, find, new_id, newest_first
from cohortsmith.registry.database import Database
from cohortsmith.registry.schema import DatasetRow, JobRow
from cohortsmith.settings import Settings
from cohortsmith.tables.columns import Column
from cohortsmith.tables.isolation import Order, Readers
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.options import ReadOptions, Source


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


@dataclass(frozen=True)
class Datasets:
    database: Database
    blobs: Blobs
    settings: Settings
    readers: Readers = field(default_factory=Readers)

    def create(
        self, path: Path, name: str, options: ReadOptions, idempotency_key: str | None
    ) -> Dataset:
        with path.open("rb") as file:
            return self.create_from(file, name, options, idempotency_key)

    def create_from(
        self, file: IO[bytes], name: str, options: ReadOptions, idempotency_key: str | None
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
        order = Order(options=options, limits=Limits.model_validate(self.settings))
        description, rows = self.readers.read(file, order)
        id = new_id("ds")
        row = DatasetRow(
            id=id,
            sha256=sha256,
            size=size,
            blob=f"datasets/{id}.parquet",
            description={"name": name} | description.model_dump(mode="json"),
        )
        self.blobs.put(row.blob, rows)
        if (kept := retry.insert(self.database, row)) is not row:
            self.blobs.delete(row.blob)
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
        data = self.blobs.get(row.blob)
        return _show(row), lambda names: pl.scan_parquet(io.BytesIO(data)).select(names).collect()

    def delete(self, id: str) -> None:
        with self.database.write() as session:
            row = find(session, DatasetRow, id, lock=True)
            using = select(JobRow.id).where(
                JobRow.dataset == id, JobRow.state.in_(["queued", "running"])
            )
            if job := session.scalars(using).first():
                raise ConflictError(
                    "dataset_in_use", f"Job {job} needs this dataset. Wait for it, or cancel it."
                )
            session.delete(row)
            # Within the transaction, so that a failure of the storage leaves the record too.
            self.blobs.delete(row.blob)
