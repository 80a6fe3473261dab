import pytest

from tests.support.in_process import InProcess


@pytest.fixture(scope="session")
def limited(tmp_path_factory):
    """Small limits, under caps on time and memory that a late refusal would run into."""
    limits = {
        "max_upload_bytes": 5_000_000,
        "max_expanded_bytes": 20_000_000,
        "max_rows": 1000,
        "max_columns": 50,
        "max_levels": 20,
        "read_seconds": 20,
        "read_memory_bytes": 400_000_000,
    }
    with InProcess(tmp_path_factory.mktemp("limited"), **limits) as server:
        yield server
