"""The client: fits, derivations, samples and analyses."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

import httpx
from pydantic import RootModel

from cohortsmith.client.errors import ClientError, IncompleteError
from cohortsmith.client.fields import (
    DeriveFields,
    EffectsFields,
    FitFields,
    MarginsFields,
    PowerFields,
    PredictionFields,
    SampleFields,
    ScoreFields,
    StudyFields,
)
from cohortsmith.client.files import File, Source, is_replaceable, unpack, writable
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
from cohortsmith.client.scorer import Scorer
from cohortsmith.client.scores import Estimator, Scores
from cohortsmith.client.streams import (
    ENDINGS,
    RECORD_BYTES,
    ZIP_ENDING,
    Batches,
    describe,
    protection,
)
from cohortsmith.client.transport import path, pause, stated
from cohortsmith.spec.tables import ALL_TABLES

if TYPE_CHECKING:
    import polars as pl

Data = Dataset | Source | list[Dataset | Source] | Mapping[str, Dataset | Source]
Result = TypeVar("Result")
Analysis = TypeVar("Analysis", Margins, Effects)

_BESIDE_THE_STUDY = ("seed", "training", "privacy", "description", "draft")
ONE_PRIVATE_TABLE = "A private fit takes one table, since its guarantee would not cover several."
_SUFFIXES = {".jsonl": "ndjson", ".arrows": "arrow", ".json": "dataset-json"} | {
    f".{name}": name for name in ENDINGS
}


def _is_id(data: object) -> bool:
    return isinstance(data, str) and bool(re.fullmatch(r"ds_[0-9a-f]+", data))


def _suffix(file: File) -> str:
    return Path(file).suffix.lower() if isinstance(file, str | os.PathLike) else ""


class Client(Resources):
    """A cohortsmith server. Keyword arguments are the HTTP API's fields, by the same names."""

    def suggest(self, data: Data, **settled: Unpack[StudyFields]) -> Suggestion:
        """A study for a dataset, its id, a path or a DataFrame, or for a trial's tables.

        Those come as a list, or as a dict by name. Fields that are given are kept.
        """
        if isinstance(data, Mapping):
            data = [self._named_id(each, name) for name, each in data.items()]
        ids = [self.dataset_id(each) for each in (data if isinstance(data, list) else [data])]
        body = {"datasets": ids, "study": self._with_ids(settled)}
        return self._transport.call(Suggestion, "POST", path("studies", "suggest"), body=body)

    def fit(self, data: Data, model: str, **fields: Unpack[FitFields]) -> Version:
        """Fits a dataset, its id, a path or a DataFrame, and waits for the new version.

        For a list or a dict of tables, whatever is not given is as `suggest` has it.
        """
        return self.version(self._result(self.start_fit(data, model, **fields))["model"])

    def start_fit(self, data: Data, model: str, **fields: Unpack[FitFields]) -> Job:
        study = stated(fields)
        order = {name: study.pop(name, None) for name in _BESIDE_THE_STUDY}
        if isinstance(data, list | Mapping):
            if order["privacy"]:
                raise ClientError("invalid_privacy", ONE_PRIVATE_TABLE)
            suggestion = self.suggest(data, **study)
            data, study = suggestion.dataset, suggestion.study
        order |= {"dataset": self.dataset_id(data), "model": model, "study": self._with_ids(study)}
        return self._start(path("fits"), order)

    def _named_id(self, data: Dataset | Source, name: str) -> str:
        if isinstance(data, Dataset) or _is_id(data):
            return self.dataset_id(data)
        return self.upload(data, name=name).id

    def _with_ids(self, study: Mapping[str, Any]) -> dict[str, Any]:
        """A linked table's `dataset` may be anything that `dataset_id` takes."""
        if not isinstance(tables := study.get("tables"), Mapping):
            return dict(study)
        linked = {
            name: {**table, "dataset": self.dataset_id(table["dataset"])}
            if isinstance(table, Mapping) and table.get("dataset") is not None
            else table
            for name, table in tables.items()
        }
        return {**study, "tables": linked}

    def dataset_id(self, data: Dataset | Source) -> str:
        """The id of `data`, which is uploaded unless it is a dataset or an id already."""
        if isinstance(data, str) and _is_id(data):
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

    def predict(
        self, ref: Ref, subjects: Dataset | Source, **fields: Unpack[PredictionFields]
    ) -> "pl.DataFrame":
        """Each subject's expected outcomes, for a dataset, its id, a path or a DataFrame."""
        return self._whole_frame(self._predictor(ref, subjects, "arrow", fields))

    def download_predictions(
        self,
        ref: Ref,
        subjects: Dataset | Source,
        to: File,
        *,
        format: str | None = None,
        **fields: Unpack[PredictionFields],
    ) -> Download:
        """Writes predictions to a path or a binary file. A path's suffix is the default format."""
        format = format or _SUFFIXES.get(_suffix(to), "csv")
        begin = self._predictor(ref, subjects, format, fields)
        return self._save(begin, to, ENDINGS.get(format, b""), RECORD_BYTES.get(format, 1))

    def score(
        self,
        ref: Ref | Sequence[Ref],
        estimator: Estimator | Mapping[str, Estimator],
        *,
        n: int = 1000,
        replicates: int = 100,
        seed: int = 0,
        level: float = 0.95,
        **fields: Unpack[ScoreFields],
    ) -> Scores:
        """Scores a function, or a dict of them, on seeded datasets of versions or benchmarks.

        Each takes a Polars DataFrame, and returns its estimate or (estimate, low, high). `level`
        is that of their intervals, and of the unadjusted difference's, which is scored too.
        """
        refs = [ref] if isinstance(ref, str | Version) else list(ref)
        scorer = Scorer(self, self._frame, self._progress)
        return scorer.score(refs, estimator, n, range(seed, seed + replicates), level, fields)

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
        if fields.get("table") == ALL_TABLES:
            message = "A DataFrame holds one table. For them all, use `sample_tables`."
            raise ClientError("invalid_table", message)
        response = self._open_samples(ref, "arrow", fields)
        return Batches(response, self._transport.chunks(response, ENDINGS["arrow"]))

    def download(
        self, ref: Ref, to: File, *, format: str | None = None, **fields: Unpack[SampleFields]
    ) -> Download:
        """Writes a cohort to a path or a binary file. A path's suffix is the default format.

        With `table="*"`, the default for a `.zip`, it is a zip of every table.
        """
        suffix = _suffix(to)
        format = format or _SUFFIXES.get(suffix, "csv")
        if suffix == ".zip" and fields.get("table") is None:
            fields["table"] = ALL_TABLES
        begin = partial(self._open_samples, ref, format, fields)
        if fields.get("table") == ALL_TABLES:
            return self._save(begin, to, ZIP_ENDING)
        return self._save(begin, to, ENDINGS.get(format, b""), RECORD_BYTES.get(format, 1))

    def download_tables(
        self,
        ref: Ref,
        folder: str | os.PathLike[str],
        *,
        format: str | None = None,
        **fields: Unpack[SampleFields],
    ) -> Download:
        """Writes every table of one cohort into a folder, as NAME.FORMAT."""
        fields["table"] = ALL_TABLES
        Path(folder).mkdir(parents=True, exist_ok=True)

        def whole() -> Download:
            with TemporaryFile(dir=folder) as archive:
                written = self.download(ref, archive, format=format, **fields)
                return written.model_copy(update={"files": unpack(archive, Path(folder))})

        return self._until_whole(whole)

    def sample_tables(self, ref: Ref, **fields: Unpack[SampleFields]) -> "dict[str, pl.DataFrame]":
        """Every table of one cohort, by name."""
        import polars as pl

        with TemporaryDirectory() as folder:
            files = self.download_tables(ref, folder, format="arrow", **fields).files
            return {file.stem: pl.read_ipc_stream(file.read_bytes()) for file in files}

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
        if (subjects := fields.get("subjects")) is not None:
            fields = {**fields, "subjects": self.dataset_id(subjects)}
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

    def _predictor(
        self, ref: Ref, subjects: Dataset | Source, format: str, fields: Mapping[str, Any]
    ) -> Callable[[], httpx.Response]:
        route = path("models", ref_of(ref), "predictions")
        body = {**fields, "subjects": self.dataset_id(subjects), "format": format}
        return partial(self._transport.open, "POST", route, body=body, stream=True)

    def _frame(self, ref: Ref, fields: Mapping[str, Any]) -> "pl.DataFrame":
        return self._whole_frame(partial(self._open_samples, ref, "arrow", fields))

    def _whole_frame(self, begin: Callable[[], httpx.Response]) -> "pl.DataFrame":
        import polars as pl

        def whole() -> pl.DataFrame:
            response = begin()
            with Batches(response, self._transport.chunks(response, ENDINGS["arrow"])) as batches:
                return pl.concat(batches)

        return self._until_whole(whole)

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
