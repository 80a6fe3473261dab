"""Reads streamed tables."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import httpx

from cohortsmith.client.errors import IncompleteError
from cohortsmith.client.records import Download
from cohortsmith.errors import Notice

if TYPE_CHECKING:
    import polars as pl

# The last bytes of a whole table.
ENDINGS = {
    "csv": b"\n",
    "ndjson": b"\n",
    "arrow": b"\xff\xff\xff\xff\0\0\0\0",
    "parquet": b"PAR1",
    "xpt": b"",
    "dataset-json": b"}\n",
    "xlsx": b"\0\0",
    "dta": b"_dta>",
    "sav": b"",
}
ZIP_ENDING = b"\0\0"
# A transport file has no last bytes of its own, but is a whole number of these.
RECORD_BYTES = {"xpt": 80}
TEXT_FORMATS = ("csv", "ndjson", "dataset-json")
# By their codes in X-Warnings.
_CHANGES = {
    "renamed_columns": "Some columns were renamed to suit the format. See their labels.",
    "altered_labels": "Some labels were shortened or respelt to suit the format.",
    "dropped_value_labels": "The format cannot hold some value labels, so they were left out.",
    "values_as_text": "Numbers of over 15 digits, or dates before March 1900, are text.",
    "subjects_in_fit": "Some subjects were in the fit, so are not out of sample. See `in_fit`.",
    "in_fit_unknown": "Where `in_fit` is blank, it is not known whether a subject was in the fit.",
    "subjects_outside_range": "Some subjects lie outside the fitted range. See `extrapolated`.",
    "baseline_simulated": "Measurements before treatment were not given, and are simulated.",
    "not_at_baseline": "Covariates that the model draws at visits were not read from the subjects.",
    "extrapolated": "An intervention lies outside the data.",
}


def suffix_of(format: str) -> str:
    return "json" if format == "dataset-json" else format


def protection(response: httpx.Response) -> dict[str, Any]:
    header = response.headers.get
    epsilon, delta = header("x-privacy-epsilon"), header("x-privacy-delta")
    return {
        "privacy_scope": header("x-privacy-scope"),
        "privacy_statement": header("x-privacy-statement"),
        "privacy_epsilon": epsilon and float(epsilon),
        "privacy_delta": delta and float(delta),
    }


def describe(response: httpx.Response, size: int) -> Download:
    header = response.headers.get
    codes = header("x-warnings", "").replace(",", " ").split()
    warnings = [Notice(code=code, detail=_CHANGES.get(code, code)) for code in codes]
    return Download(
        model=header("x-model"),
        seed=header("x-seed"),
        size=size,
        warnings=warnings,
        **protection(response),
    )


class Batches:
    """A cohort as Polars DataFrames, one after another. `model` and `seed` give it again.

    It raises IncompleteError if the stream is cut. To stop early, use it in a `with` block.
    """

    def __init__(self, response: httpx.Response, chunks: Iterator[bytes]) -> None:
        about = describe(response, 0)
        self.model, self.seed = about.model, about.seed
        self.privacy_scope, self.privacy_statement = about.privacy_scope, about.privacy_statement
        self.privacy_epsilon, self.privacy_delta = about.privacy_epsilon, about.privacy_delta
        self._response, self._frames = response, _frames(chunks)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> "pl.DataFrame":
        return next(self._frames)

    def close(self) -> None:
        self._response.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _frames(chunks: Iterator[bytes]) -> Iterator["pl.DataFrame"]:
    import polars as pl
    import pyarrow as pa

    file = io.BufferedReader(_ChunkReader(chunks))
    try:
        for batch in pa.ipc.open_stream(file):
            yield pl.DataFrame(batch)
    except (pa.ArrowInvalid, OSError):
        raise IncompleteError from None
    file.read()  # Arrow stops at its own marker, before the stream's ending is checked


class _ChunkReader(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._left = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._left))
        buffer[:size], self._left = self._left[:size], self._left[size:]
        return size
