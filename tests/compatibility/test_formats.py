"""A version that release 0.1.0 stored, with no labels, can be written in every format."""

import polars as pl
import pytest

from cohortsmith.tables.columns import exact_numbers
from tests.support.outputs import READERS, comparable

# Between them, they have every type of column.
VERSIONS = ["typed", "typed-tables", "event-time", "private-two-stages"]


@pytest.mark.slow
@pytest.mark.parametrize("name", VERSIONS)
def test_a_stored_version_gives_its_rows_in_every_format(catalogue_of, name):
    api = catalogue_of("0.1.0").api
    rows = pl.DataFrame(api.table(f"models/{name}@1", n=20))
    expected = comparable({series.name: exact_numbers(series) for series in rows})
    for format, read in READERS.items():
        response = api.get(f"/v1/models/{name}@1/samples?n=20&seed=0&format={format}")
        assert response.status_code == 200, response.text
        assert comparable(read(response.content)) == expected, format
