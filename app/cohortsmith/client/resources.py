"""The part of the client that keeps datasets, budgets, jobs and versions."""

import os
import time
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, Generic, Self, Unpack

from cohortsmith.client.connection import Certificate, FilePath, headers_for, tls_for
from cohortsmith.client.errors import ApiError, JobFailedError, UnreachableError, WaitTimeoutError
from cohortsmith.client.fields import ReadFields
from cohortsmith.client.files import Source, readable
from cohortsmith.client.progress import progress_bar
from cohortsmith.client.records import (
    Benchmark,
    Budget,
    Dataset,
    Job,
    Model,
    PrivacyOptions,
    Record,
    Version,
)
from cohortsmith.client.transport import BUSY, Answer, Transport, path
from cohortsmith.spec.base import Level

DEFAULT_URL = "http://127.0.0.1:8000"
_OUTAGE_SECONDS = 120

Ref = str | Version


def ref_of(model: Ref) -> str:
    return model if isinstance(model, str) else model.ref


def id_of(thing: str | Dataset | Job) -> str:
    return thing if isinstance(thing, str) else thing.id


class _Page(Record, Generic[Answer]):
    items: list[Answer]
    next: str | None


class _Health(Record):
    release: str


class Resources:
    def __init__(
        self,
        url: str | None = None,
        key: str | None = None,
        *,
        timeout: float | None = 900,
        retries: int = 3,
        progress: bool | None = None,
        headers: Mapping[str, str] | None = None,
        ca: FilePath | None = None,
        cert: Certificate | None = None,
    ) -> None:
        """`url` and `key` default to COHORTSMITH_URL and COHORTSMITH_KEY.

        `timeout` is the seconds for which the server may be silent. `progress` turns bars on or
        off; by default they show on a terminal.

        For a portal: `headers` go with every request, `ca` is the file of a private authority, and
        `cert` is a client certificate with its key, in one file or a pair. They default to
        COHORTSMITH_HEADERS, COHORTSMITH_CA, and COHORTSMITH_CERT with COHORTSMITH_CERT_KEY.
        """
        url = url or os.environ.get("COHORTSMITH_URL") or DEFAULT_URL
        key = os.environ.get("COHORTSMITH_KEY", "") if key is None else key
        self._transport = Transport(
            url, headers_for(key.strip(), headers), tls_for(ca, cert), timeout, retries
        )
        self._progress = progress

    @property
    def url(self) -> str:
        return self._transport.url

    def close(self) -> None:
        self._transport.http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def release(self) -> str:
        """The server's, such as `0.2.0`."""
        return self._transport.call(_Health, "GET", "/healthz").release

    def upload(
        self, data: Source, *, name: str | None = None, **options: Unpack[ReadFields]
    ) -> Dataset:
        """Takes a path, a binary file, bytes or a DataFrame. Options override what is detected."""
        with readable(data) as (file, own_name), progress_bar(self._progress) as show:
            show(f"uploading and reading {name or own_name or 'the table'}", None)
            query = {"name": name or own_name, **options}
            return self._transport.call(
                Dataset, "POST", path("datasets"), query=query, file=file, creates=True
            )

    def datasets(self) -> list[Dataset]:
        return list(self._listed(_Page[Dataset], path("datasets")))

    def dataset(self, id: str) -> Dataset:
        return self._transport.call(Dataset, "GET", path("datasets", id))

    def delete_dataset(self, dataset: str | Dataset) -> None:
        self._transport.open("DELETE", path("datasets", id_of(dataset)))

    def budget(self, dataset: str | Dataset) -> Budget:
        """The privacy budget that all uploads of these people share, and what has been charged."""
        return self._transport.call(Budget, "GET", path("datasets", id_of(dataset), "budget"))

    def set_budget(self, dataset: str | Dataset, *, epsilon: float, delta: float) -> Budget:
        """Limits all private releases together, past ones included."""
        route = path("datasets", id_of(dataset), "budget")
        limit = {"epsilon": epsilon, "delta": delta}
        return self._transport.call(Budget, "PUT", route, body=limit)

    def privacy_options(self) -> PrivacyOptions:
        return self._transport.call(PrivacyOptions, "GET", path("privacy", "options"))

    def jobs(self, *, state: str | None = None, limit: int | None = 100) -> list[Job]:
        """Newest first. A `limit` of None gives all."""
        return list(islice(self._listed(_Page[Job], path("jobs"), state=state), limit))

    def job(self, job: str | Job) -> Job:
        return self._transport.call(Job, "GET", path("jobs", id_of(job)))

    def cancel(self, job: str | Job) -> Job:
        return self._transport.call(Job, "POST", path("jobs", id_of(job), "cancel"))

    def wait(self, job: str | Job, *, timeout: float | None = None) -> Job:
        """The job once it has succeeded. The wait outlasts a restart of the server."""
        latest = self.job(job) if isinstance(job, str) else job
        heard = time.monotonic()
        deadline = heard + (float("inf") if timeout is None else timeout)
        with progress_bar(self._progress) as show:
            while True:
                show(f"{latest.kind}: {latest.stage}", latest.progress)
                if latest.has_ended:
                    break
                if (left := deadline - time.monotonic()) <= 0:
                    raise WaitTimeoutError(latest)
                try:
                    latest = self._transport.call(
                        Job, "GET", path("jobs", latest.id), query={"wait": min(left, 1)}
                    )
                    heard = time.monotonic()
                except (UnreachableError, ApiError) as error:
                    refused = isinstance(error, ApiError) and error.status not in BUSY
                    if refused or time.monotonic() > heard + _OUTAGE_SECONDS:
                        raise
                    time.sleep(min(left, 1))
        if latest.state != "succeeded":
            raise JobFailedError(latest)
        return latest

    def models(self) -> list[Model]:
        return list(self._listed(_Page[Model], path("models")))

    def versions(self, name: str) -> list[Version]:
        """Newest first."""
        return list(self._listed(_Page[Version], path("models", name, "versions")))

    def version(self, ref: Ref) -> Version:
        """`ref` is `name`, `name@3` or `name@alias`."""
        return self._transport.call(Version, "GET", path("models", ref_of(ref)))

    def delete_version(self, ref: Ref) -> None:
        self._transport.open("DELETE", path("models", ref_of(ref)))

    def publish(self, ref: Ref) -> Version:
        """Ends a version's time as a draft, so that guests see it if its scope is `full`."""
        return self._transport.call(Version, "POST", path("models", ref_of(ref), "publish"))

    def set_alias(self, ref: Ref, alias: str) -> Version:
        version = self.version(ref)
        route = path("models", version.name, "aliases", alias)
        return self._transport.call(Version, "PUT", route, body={"version": version.version})

    def delete_alias(self, name: str, alias: str) -> None:
        self._transport.open("DELETE", path("models", name, "aliases", alias))

    def import_version(
        self, archive: str | os.PathLike[str] | bytes, model: str, *, draft: bool = False
    ) -> Version:
        """Makes what `export_version` wrote the next version of `model`."""
        with readable(archive) as (file, _):
            route = path("models", model, "versions")
            query = {"draft": draft or None}
            return self._transport.call(
                Version, "POST", route, query=query, file=file, creates=True
            )

    def benchmark(self, name: str, **parameters: Level) -> Benchmark:
        """A built-in scenario's study and truth. Its rows have the ref `benchmarks/NAME`."""
        return self._transport.call(Benchmark, "GET", path("benchmarks", name), query=parameters)

    def _listed(self, kind: type[_Page[Answer]], route: str, **query: Any) -> Iterator[Answer]:
        while True:
            page = self._transport.call(kind, "GET", route, query=query)
            yield from page.items
            if page.next is None:
                return
            query["cursor"] = page.next
