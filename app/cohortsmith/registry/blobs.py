"""Bytes by key. A blob appears whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from obstore.exceptions import BaseError
from obstore.store import LocalStore, ObjectStore, from_url

from cohortsmith.errors import UnavailableError
from cohortsmith.settings import Settings


class Blobs:
    def __init__(self, settings: Settings, installation: str) -> None:
        url = settings.storage_url or str(settings.data_dir / "blobs")
        self._store: ObjectStore
        with _explained():
            if url.startswith("file://") or "://" not in url:
                folder = Path(url.removeprefix("file://")) / installation
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._store = LocalStore(folder)
            else:
                self._store = from_url(f"{url.rstrip('/')}/{installation}")

    def put(self, key: str, data: bytes) -> None:
        with _explained():
            self._store.put(key, data)

    def get(self, key: str) -> bytes:
        with _explained():
            return bytes(self._store.get(key).bytes())

    def delete(self, key: str) -> None:
        with _explained(), suppress(FileNotFoundError):
            self._store.delete(key)

    def older_than(self, moment: datetime) -> list[str]:
        with _explained():
            return [
                item["path"]
                for item in self._store.list().collect()
                if item["last_modified"] < moment
            ]


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (BaseError, OSError) as error:
        raise UnavailableError(
            "storage_unavailable",
            f"Blob storage failed ({type(error).__name__}). Check that COHORTSMITH_STORAGE_URL, "
            "or the "
            "data folder, is the same for the API and the workers, is writable and has room.",
        ) from error
