"""Finds people with several rows in a private study that names no `subject`."""

from collections.abc import Collection, Sequence

from cohortsmith.analysis.report.schema import Score
from cohortsmith.model.study.selection import Loader
from cohortsmith.tables.columns import Column
from cohortsmith.tables.names import is_named_as_id

_FEWEST_PEOPLE = 13  # an id with fewer values is a study's or a site's


def repeated_id_score(
    columns: Sequence[Column], load: Loader, declared: Collection[str]
) -> Score | None:
    """Of the likeliest id, which is the one with the most values. None if it does not repeat."""
    names = [
        column.name
        for column in columns
        if column.name not in declared
        and (column.type == "identifier" or is_named_as_id(column.name))
    ]
    counts = [ids.drop_nulls().unique_counts() for ids in load(names)]
    # A row number never repeats, and must not hide an id that does.
    repeating = [each for each in counts if len(each) >= _FEWEST_PEOPLE and (each > 1).any()]
    if not repeating:
        return None
    rows = max(repeating, key=len)
    most = int(rows.sort()[-1])
    return Score(
        name="repeated_id",
        topic="disclosure",
        title="Most rows with one id",
        synthetic=1,
        real=most,
        real_basis=f"The real rows, by {rows.name!r}.",
        real_seen_in_training=True,
        verdict="flagged",
        reading=(
            f"{(rows > 1).sum():,} value(s) of {rows.name!r} are in several rows, and one is in "
            f"{most:,}. The study names no `subject`, so the guarantee is for each row. If that "
            "column identifies people, fit again with it as `subject`."
        ),
    )
