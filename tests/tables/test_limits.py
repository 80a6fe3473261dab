"""Each limit is stated by its own refusal, which comes before the caps on time and memory do."""

import gzip

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.files import WRITERS, by_name, workbook, written, zipped
from tests.support.server import problem


def refusal(server, content, status=422):
    before = server.blobs("datasets")
    answer = problem(server.api.post("/v1/datasets", content=content), status)
    assert server.blobs("datasets") == before
    assert status == 413 or answer["code"] == "limit_exceeded"
    return answer["detail"]


@pytest.mark.parametrize("format", WRITERS)
def test_rows_and_columns_up_to_the_limit_and_no_further(limited, format):
    def table(rows, columns):
        return WRITERS[format](pl.DataFrame({f"c{k}": [0.5] * rows for k in range(columns)}))

    assert limited.api.upload(table(1000, 1))["rows"] == 1000
    assert "1,000 rows, the limit" in refusal(limited, table(1001, 1))
    assert len(limited.api.upload(table(2, 50))["columns"]) == 50
    assert "51 columns; the limit is 50" in refusal(limited, table(2, 51))


def far_cell(address):
    book = workbook(Data=[["a"], [1]])
    book["Data"][address] = "x"
    return written(book.save)


def nulls(rows):
    return written(lambda sink: pq.write_table(pa.table({"a": pa.nulls(rows, pa.int8())}), sink))


def long_text(rows):
    return pl.DataFrame({"a": [f"{k}" + "x" * 100_000 for k in range(rows)]})


MEGABYTE = gzip.compress(b"0" * 2**20)
# Read in full, each of these would run into the cap on memory or on time.
HUGE = {
    "gzip": (lambda: MEGABYTE * 4000, "MAX_EXPANDED_BYTES"),
    "short rows": (lambda: gzip.compress(b"a\n" + b"1\n" * 9_000_000, 1), "MAX_ROWS"),
    "json rows": (lambda: gzip.compress(b"[" + b'{"a":1},' * 2_400_000 + b"{}]", 1), "MAX_ROWS"),
    "columns": (lambda: (b"1," * 15_000 + b"1\n") * 150, "MAX_COLUMNS"),
    "parquet rows": (lambda: nulls(50_000_000), "MAX_ROWS"),
    "last cell": (lambda: far_cell("XFD1048576"), "MAX_COLUMNS"),
    "last row": (lambda: far_cell("AX1048576"), "MAX_ROWS"),
}
EXPANDING = {
    "zip": lambda: zipped({"a.csv": b"0" * 21_000_000}),
    "xlsx": lambda: zipped({"xl/workbook.xml": "", "xl/sharedStrings.xml": b" " * 21_000_000}),
    "parquet": lambda: WRITERS["parquet"](long_text(210)),
    "arrow": lambda: WRITERS["arrow"](long_text(210)),
}


@pytest.mark.parametrize(("make", "setting"), HUGE.values(), ids=HUGE)
def test_a_huge_table_in_a_small_file(limited, make, setting):
    assert f"COHORTSMITH_{setting}" in refusal(limited, make())


@pytest.mark.parametrize("make", EXPANDING.values(), ids=EXPANDING)
def test_expanded_bytes(limited, make):
    assert "more than 20,000,000 bytes" in refusal(limited, make())


def test_gzip_far_past_a_large_limit_is_refused_by_its_start(embedded):
    assert "first 134,217,728 bytes" in refusal(embedded, MEGABYTE * 10_000)


def test_uploaded_bytes_whether_declared_or_not(limited):
    assert "5,000,000 bytes" in refusal(limited, b"1\n" * 2_500_001, 413)
    assert "5,000,000 bytes" in refusal(limited, iter([b"1\n" * 500_001] * 5), 413)


def test_memory(limited):
    repeated = pa.DictionaryArray.from_arrays(pa.array([0] * 1000, pa.int32()), ["x" * 2_000_000])
    content = written(lambda sink: pq.write_table(pa.table({"a": repeated}), sink))
    assert "400,000,000 bytes of memory" in refusal(limited, content)
    assert limited.api.upload("a\n1\n")["rows"] == 1


def test_a_line_without_end(limited):
    response = limited.api.post("/v1/datasets", content=MEGABYTE * 15)
    assert "4,194,304 characters" in problem(response, 422)["detail"]


def test_empty_columns_do_not_count(limited):
    assert len(limited.api.upload(f"a,b{',' * 16_000}\n1,2{',' * 16_000}\n")["columns"]) == 2


def test_levels(limited):
    rows = "".join(f"s{k % 20},t{k % 21},{k % 2},{k}.5\n" for k in range(210))
    dataset = limited.api.upload("site,town,x,y\n" + rows)
    assert len(by_name(dataset)["site"]["levels"]) == 20
    study = {"treatments": ["x"], "outcomes": ["y"], "covariates": ["site", "town"]}
    order = {"dataset": dataset["id"], "model": "never", "study": study}
    (fault,) = problem(limited.api.post("/v1/fits", json=order), 422)["errors"]
    assert "'town' has 21 levels; the limit is 20" in fault["msg"]
