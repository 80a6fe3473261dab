"""Reads a file in the test's own process."""

import io
from types import SimpleNamespace

from cohortsmith.settings import Settings
from cohortsmith.tables.columns import describe_table
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.options import ReadOptions
from cohortsmith.tables.reading import read_table


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    limits = Limits.model_validate(Settings())
    table = read_table(io.BytesIO(content), ReadOptions(**options), limits)
    return SimpleNamespace(
        frame=table.frame,
        source=table.source,
        columns={column.name: column for column in describe_table(table, limits.max_levels)},
        said={warning.code: warning.detail for warning in table.warnings},
    )


def csv(delimiter=",", **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    quoted = lambda cell: f'"{cell}"' if delimiter in cell else cell  # noqa: E731
    return "".join(delimiter.join(quoted(str(cell)) for cell in row) + "\n" for row in rows)
