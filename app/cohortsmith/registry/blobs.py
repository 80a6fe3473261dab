"""Bytes by key. A blob appears whole or not at all."""

import io
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from obstore import open_reader
from obstore.exceptions import BaseError
from obstore.store import LocalStore, ObjectStore, from_url

from cohortsmith.errors import UnavailableError
from cohortsmith.settings import Settings

_PROVIDERS = {"s3": "AWS", "gs": "GOOGLE", "az": "AZURE"}
_CLIENT_OPTIONS = (
    *("allow_http", "allow_invalid_certificates", "randomize_addresses"),
    *("connect_timeout", "read_timeout", "timeout"),
    *("default_content_type", "user_agent", "http1_only", "http2_only"),
    *("http2_keep_alive_interval", "http2_keep_alive_timeout", "http2_keep_alive_while_idle"),
    *("pool_idle_timeout", "pool_max_idle_per_host"),
    *("proxy_url", "proxy_ca_certificate", "proxy_excludes"),
)

log = logging.getLogger(__name__)


class Blobs:
    def __init__(self, settings: Settings, installation: str) -> None:
        url = settings.storage_url or str(settings.data_dir / "blobs")
        self._store: ObjectStore
        self._folder: Path | None = None
        with _explained():
            if url.startswith("file://") or "://" not in url:
                self._folder = Path(url.removeprefix("file://")).resolve() / installation
                self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._store = LocalStore(self._folder)
            else:
                self._store = _remote(f"{url.rstrip('/')}/{installation}")

    def put(self, key: str, data: bytes) -> None:
        with _explained():
            self._store.put(key, data)
            if self._folder:
                # The row that follows survives a power cut, so the blob must too.
                for path in {self._folder / key, (self._folder / key).parent, self._folder}:
                    _flush(path)

    def get(self, key: str) -> bytes:
        with _explained():
            return bytes(self._store.get(key).bytes())

    def open(self, key: str) -> io.RawIOBase:
        """For a reader that needs only a part at a time."""
        return _BlobFile(self._store, key)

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

    def remove_unfinished(self, before: datetime) -> None:
        """A writer killed in a folder leaves `key#1`, which the store does not list."""
        for path in self._folder.rglob("*#[0-9]*") if self._folder else ():
            with _explained(), suppress(FileNotFoundError):
                if path.stat().st_mtime < before.timestamp():
                    path.unlink()


def _remote(url: str) -> ObjectStore:
    """Only silence ends a transfer, however long it is. A read goes on from where it stopped."""
    options: Any = {"timeout": "1h", "read_timeout": "30s"}
    # Given any options, the store no longer reads the others from the environment.
    for name in _CLIENT_OPTIONS:
        if value := os.environ.get(f"{_PROVIDERS[url[:2]]}_{name.upper()}"):
            options[name] = value
    # The time for retries counts from the first try, so it must outlast a transfer.
    retries: Any = {"max_retries": 3, "retry_timeout": timedelta(hours=2)}
    return from_url(url, client_options=options, retry_config=retries)


class _BlobFile(io.RawIOBase):
    """Arrow does not take obstore's own reader for a file."""

    def __init__(self, store: ObjectStore, key: str) -> None:
        with _explained():
            self._reader = open_reader(store, key)

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        with _explained():
            return bytes(self._reader.read(None if size < 0 else size))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._reader.seek(offset, whence)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (BaseError, OSError) as error:
        # The store's own message may hold its address, and so is neither shown nor logged.
        known = re.search(r"os error (\d+)|Errno (\d+)", str(error))
        cause = os.strerror(int(known[1] or known[2])) if known else type(error).__name__
        log.warning("storage failed", extra={"error": cause})
        raise UnavailableError(
            "storage_unavailable",
            f"Blob storage failed ({cause}). Check that COHORTSMITH_STORAGE_URL, or the data "
            "folder, is the same for the API and the workers, is writable and has room.",
        ) from error
