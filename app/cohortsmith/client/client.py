"""The client: fits, derivations, samples and analyses."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

import httpx
from pydantic import RootModel

from cohortsmith.client.errors import IncompleteError
from cohortsmith.client.fields import (
    DeriveFields,
    EffectsFields,
    FitFields,
    MarginsFields,
    PowerFields,
    SampleFields,
    StudyFields,
)
from cohortsmith.client.files import File, Source, is_replaceable, writable
from cohortsmith.client.progress import progress_bar
from cohortsmith.client.records import (
    Dataset,
    Download,
    Effects,
    Job,
    Margins,
    Power,
    Suggestion,
    Version,
)
from cohortsmith.client.resources import Ref, Resources, ref_of
from cohortsmith.client.streams import ENDINGS, RECORD_BYTES, Batches, describe, protection
from cohortsmith.client.transport import path, pause, stated

if TYPE_CHECKING:
    import polars as pl

Result = TypeVar("Result")
Analysis = TypeVar("Analysis", Margins, Effects)

_BESIDE_THE_STUDY = ("seed", "training", "privacy", "description", "draft")
_SUFFIXES = {".jsonl": "ndjson", ".arrows": "arrow", ".json": "dataset-json"} | {
    f".{name}": name for name in ENDINGS
}


class Client(Resources):
    """A cohortsmith server. Keyword arguments are the HTTP API's fields, by the same names."""

    def suggest(
        self, data: Dataset | Source | list[Dataset | Source], **settled: Unpack[StudyFields]
    ) -> Suggestion:
        """A study for a dataset, its id, a path or a DataFrame. Fields that are given are kept."""
        ids = [self.dataset_id(each) for each in (data if isinstance(data, list) else [data])]
        body = {"datasets": ids, "study": settled}
        return self._transport.call(Suggestion, "POST", path("studies", "suggest"), body=body)

    def fit(self, data: Dataset | Source, model: str, **fields: Unpack[FitFields]) -> Version:
        """Fits a dataset, its id, a path or a DataFrame, and waits for the new version."""
        return self.version(self._result(self.start_fit(data, model, **fields))["model"])

    def start_fit(self, data: Dataset | Source, model: str, **fields: Unpack[FitFields]) -> Job:
        study = stated(fields)
        order = {name: study.pop(name, None) for name in _BESIDE_THE_STUDY}
        order |= {"dataset": self.dataset_id(data), "model": model, "study": study}
        return self._start(path("fits"), order)

    def dataset_id(self, data: Dataset | Source) -> str:
        """The id of `data`, which is uploaded unless it is a dataset or an id already."""
        if isinstance(data, str) and re.fullmatch(r"ds_[0-9a-f]+", data):
            return data
        return (data if isinstance(data, Dataset) else self.upload(data)).id

    def derive(self, ref: Ref, **fields: Unpack[DeriveFields]) -> Version:
        """Replaces components of a version, and waits for the new one."""
        return self.version(self._result(self.start_derive(ref, **fields))["model"])

    def start_derive(self, ref: Ref, **fields: Unpack[DeriveFields]) -> Job:
        return self._start(path("models", ref_of(ref), "derive"), fields)

    def power(self, ref: Ref, n: Sequence[int], **fields: Unpack[PowerFields]) -> Power:
        """Simulates randomised trials of each size in `n`, and waits for their power."""
        return Power.model_validate(self._result(self.start_power(ref, n, **fields)))

    def start_power(self, ref: Ref, n: Sequence[int], **fields: Unpack[PowerFields]) -> Job:
        return self._start(path("models", ref_of(ref), "power"), {"n": n, **fields})

    def margins(self, ref: Ref, **fields: Unpack[MarginsFields]) -> Margins:
        return self._analyse(Margins, path("models", ref_of(ref), "margins"), fields)

    def effects(self, ref: Ref, **fields: Unpack[EffectsFields]) -> Effects:
        return self._analyse(Effects, path("models", ref_of(ref), "effects"), fields)

    def sample(self, ref: Ref, **fields: Unpack[SampleFields]) -> "pl.DataFrame":
        """A whole cohort, as a Polars DataFrame. `.to_pandas()` converts it."""
        import polars as pl

        def whole() -> pl.DataFrame:
            frames, rows = [], 0
            with (
                self.sample_batches(ref, **fields) as batches,
                progress_bar(self._progress) as show,
            ):
                for frame in batches:
                    frames.append(frame)
                    rows += frame.height
                    show(f"sampling: {rows:,} rows", None)
            return pl.concat(frames)

        return self._until_whole(whole)

    def sample_batches(self, ref: Ref, **fields: Unpack[SampleFields]) -> Batches:
        """A cohort of any size, a DataFrame at a time."""
        response = self._open_samples(ref, "arrow", fields)
        return Batches(response, self._transport.chunks(response, ENDINGS["arrow"]))

    def download(
        self, ref: Ref, to: File, *, format: str | None = None, **fields: Unpack[SampleFields]
    ) -> Download:
        """Writes a cohort to a path or a binary file. A path's suffix is the default format."""
        suffix = Path(to).suffix.lower() if isinstance(to, str | os.PathLike) else ""
        format = format or _SUFFIXES.get(suffix, "csv")
        begin = partial(self._open_samples, ref, format, fields)
        return self._save(begin, to, ENDINGS.get(format, b""), RECORD_BYTES.get(format, 1))

    def report(self, ref: Ref) -> dict[str, Any]:
        """The quality report. It waits while the report is made."""
        with progress_bar(self._progress) as show:
            show("waiting for the report", None)
            route = path("models", ref_of(ref), "report")
            return self._transport.call(RootModel[dict[str, Any]], "GET", route).root

    def download_report(self, ref: Ref, to: File) -> Download:
        """Writes the quality report as one self-contained page."""
        return self._save(self._getter(ref, "report", format="html"), to)

    def export_version(self, ref: Ref, to: File) -> Download:
        """Writes an archive that gives the same rows wherever it is imported."""
        return self._save(self._getter(ref, "archive"), to)

    def _analyse(self, kind: type[Analysis], route: str, fields: Mapping[str, Any]) -> Analysis:
        response = self._transport.open("POST", route, body=fields)
        return self._transport.parse(kind, response).model_copy(update=protection(response))

    def _start(self, route: str, order: Mapping[str, Any]) -> Job:
        return self._transport.call(Job, "POST", route, body=order, creates=True)

    def _result(self, job: Job) -> dict[str, Any]:
        return self.wait(job).result or {}

    def _open_samples(self, ref: Ref, format: str, fields: Mapping[str, Any]) -> httpx.Response:
        name = ref_of(ref).removeprefix("benchmarks/")
        route = path("models" if name == ref_of(ref) else "benchmarks", name, "samples")
        body = {**fields, "format": format}
        query = body.pop("parameters", None)
        return self._transport.open("POST", route, query=query, body=body, stream=True)

    def _getter(self, ref: Ref, what: str, **query: str) -> Callable[[], httpx.Response]:
        route = path("models", ref_of(ref), what)
        return partial(self._transport.open, "GET", route, query=query, stream=True)

    def _save(
        self, begin: Callable[[], httpx.Response], to: File, ending: bytes = b"", record: int = 1
    ) -> Download:
        def whole() -> Download:
            with writable(to) as file, progress_bar(self._progress) as show:
                show("waiting for the server", None)
                response, size = begin(), 0
                try:
                    for chunk in self._transport.chunks(response, ending):
                        file.write(chunk)
                        size += len(chunk)
                        show(f"downloading: {size / 1e6:,.1f} MB", None)
                finally:
                    response.close()
                if size % record:
                    raise IncompleteError
                return describe(response, size)

        return self._until_whole(whole) if is_replaceable(to) else whole()

    def _until_whole(self, fetch: Callable[[], Result]) -> Result:
        """Starts again from nothing, so that no result mixes two streams."""
        for tries in range(self._transport.retries):
            try:
                return fetch()
            except IncompleteError:
                pause(tries)
        return fetch()
