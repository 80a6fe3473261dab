"""Time and memory of uploads at two sizes, how quickly limits refuse, and what others wait."""

import gzip
import io
import statistics
import time
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import openpyxl  # type: ignore[import-untyped]
import polars as pl
import psutil
import pyreadstat

from bench.service import Service, print_table, serving

RUNS, QUICK_RUNS = 1, 0
_ROWS = 100_000


class _Cost(NamedTuple):
    seconds: float
    megabytes: float
    wait_ms: float


def _trial(rows: int) -> pl.DataFrame:
    random = np.random.default_rng(0)
    labs = {f"lab{k}": random.normal(50, 10, rows).round(2) for k in range(4)}
    return pl.DataFrame(
        {
            "id": "P" + pl.int_range(10**7, 10**7 + rows, eager=True).cast(pl.String),
            "arm": random.choice(["placebo", "low", "high"], rows),
            "sex": random.choice(["F", "M"], rows),
            "age": random.integers(18, 90, rows),
            "seen": np.datetime64("2020-01-01") + random.integers(0, 700, rows),
            "event": random.integers(0, 2, rows),
            **labs,
        }
    )


def _through_file(write: Callable[[pl.DataFrame, Path], Any]) -> Callable[[pl.DataFrame], bytes]:
    def content(frame: pl.DataFrame) -> bytes:
        with TemporaryDirectory() as folder:
            write(frame, path := Path(folder) / "trial")
            return path.read_bytes()

    return content


def _xlsx(frame: pl.DataFrame) -> bytes:
    """An empty workbook with its sheet replaced: openpyxl takes minutes over a million rows."""
    number, text = '<c r="%s{}"><v>{}</v></c>', '<c r="%s{}" t="inlineStr"><is><t>{}</t></is></c>'

    def rows(part: pl.DataFrame, first: int) -> str:
        row = pl.int_range(first, first + part.height)
        cells = [
            pl.format((number if c.dtype.is_numeric() else text) % letter, row, c.name)
            for letter, c in zip("ABCDEFGHIJ", part, strict=True)
        ]
        return "".join(part.select(pl.format("<row>{}</row>", pl.concat_str(cells))).to_series())

    header = pl.DataFrame({name: [name] for name in frame.columns})
    sheet = f"<worksheet><sheetData>{rows(header, 1)}{rows(frame, 2)}</sheetData></worksheet>"
    openpyxl.Workbook().save(empty := io.BytesIO())
    sink = io.BytesIO()
    with (
        zipfile.ZipFile(empty) as parts,
        zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
    ):
        for name in parts.namelist():
            book.writestr(name, sheet if name.endswith("sheet1.xml") else parts.read(name))
    return sink.getvalue()


_WRITERS: dict[str, Callable[[pl.DataFrame], bytes]] = {
    "csv": lambda frame: frame.write_csv().encode(),
    "csv, gzipped": lambda frame: gzip.compress(frame.write_csv().encode(), 1),
    "xlsx": _xlsx,
    "parquet": _through_file(pl.DataFrame.write_parquet),
    "ndjson": lambda frame: frame.write_ndjson().encode(),
    "xpt": _through_file(pyreadstat.write_xport),
    "dta": _through_file(pyreadstat.write_dta),
    "sav": _through_file(pyreadstat.write_sav),
}
_EXTREMES: dict[str, tuple[Callable[[], bytes], int]] = {
    "4 rows": (lambda: _WRITERS["csv"](_trial(4)), 201),
    "2,000 columns of 1,000 rows": (lambda: _wide(2000), 201),
    "15,000 columns of 1,000 rows": (lambda: _wide(15_000), 422),
    "20 million rows": (lambda: b"a,b\n" + b"1,2\n" * 20_000_000, 422),
    "100 GB, gzipped": (lambda: gzip.compress(b"0" * 10**7) * 10_000, 422),
}


def _wide(columns: int) -> bytes:
    values = np.random.default_rng(0).normal(size=(1000, columns)).round(2)
    return pl.DataFrame(values).write_csv().encode()


def _resident(processes: list[psutil.Process]) -> int:
    total = 0
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total


def _upload(service: Service, content: bytes, status: int) -> _Cost:
    """Memory is the rise in the API and its reader. The wait is the longest of other requests."""
    service.ask("POST", "/datasets", content=b"a\n1\n")  # so that a reader has started
    api = psutil.Process(service.pid)
    family = [api, *api.children()]
    idle = peak = _resident(family)

    def send() -> float:
        started = time.perf_counter()
        response = service.client.post("/datasets", content=content)
        if response.status_code != status:
            raise RuntimeError(f"expected {status}: {response.text[:500]}")
        return time.perf_counter() - started

    waits = [0.0]
    with ThreadPoolExecutor(1) as pool:
        upload = pool.submit(send)
        while not upload.done():
            peak, asked = max(peak, _resident(family)), time.perf_counter()
            service.ask("GET", "/models")
            waits.append(time.perf_counter() - asked)
            time.sleep(0.05)
    return _Cost(upload.result(), (peak - idle) / 1e6, 1000 * max(waits))


def _median(service: Service, content: bytes, runs: int, status: int = 201) -> _Cost:
    costs = [_upload(service, content, status) for _ in range(runs)]
    return _Cost(*map(statistics.median, zip(*costs, strict=True)))


def _scaling(runs: int) -> Iterator[list[object]]:
    for format, write in _WRITERS.items():
        with serving("--no-worker", "--processes=1") as service:
            small, large = (_median(service, write(_trial(n)), runs) for n in (_ROWS, 10 * _ROWS))
        yield [
            format,
            f"{small.seconds:.2f}",
            f"{large.seconds:.2f}",
            f"{large.seconds / small.seconds:.1f}",
            f"{small.megabytes:.0f}",
            f"{large.megabytes:.0f}",
            f"{large.megabytes / small.megabytes:.1f}",
            f"{large.wait_ms:.0f}",
        ]


def _extremes(runs: int) -> Iterator[list[object]]:
    with serving("--no-worker", "--processes=1") as service:
        for name, (make, status) in _EXTREMES.items():
            cost = _median(service, make(), runs, status)
            yield [name, status, f"{cost.seconds:.2f}", f"{cost.megabytes:.0f}"]


def run(runs: int) -> None:
    sizes = ["100,000 rows", "1 million"]
    header = [
        "format",
        *(f"seconds, {size}" for size in sizes),
        "ratio",
        *(f"MB, {size}" for size in sizes),
        "ratio",
        "longest other request (ms)",
    ]
    print_table(header, _scaling(runs))
    print_table(["CSV file", "status", "seconds", "MB"], _extremes(runs))
