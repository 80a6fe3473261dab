"""Margins or effects as one flat table."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from cohortsmith.spec.base import level_text


def as_batch(entries: Sequence[dict[str, Any]]) -> pa.RecordBatch:
    """Nested fields become dotted columns, such as `do.dose` and `interval.low`."""
    rows = [_flat(dict(entry)) for entry in entries]
    names = dict.fromkeys(name for row in rows for name in row)
    return pa.record_batch({name: _column([row.get(name) for row in rows]) for name in names})


def _flat(entry: dict[str, Any]) -> dict[str, Any]:
    entry["interval"] = _ends(entry["interval"])
    if check := entry.pop("doubly_robust", None):
        entry["doubly_robust"] = {"estimate": check["estimate"], "agrees": check["agrees"]}
        entry["doubly_robust.interval"] = _ends(check["interval"])
    row: dict[str, Any] = {}
    for name, value in entry.items():
        if isinstance(value, dict):
            row |= {f"{name}.{key}": item for key, item in value.items()}
        elif name != "probabilities":
            row[name] = value
    return row


def _ends(interval: tuple[float, float] | None) -> dict[str, float | None]:
    return dict(zip(("low", "high"), interval or (None, None), strict=True))


def _column(values: list[Any]) -> pa.Array:
    values = [value["rule"] if isinstance(value, dict) else value for value in values]
    values = [",".join(map(level_text, v)) if isinstance(v, list) else v for v in values]
    kinds = {type(value) for value in values} - {type(None)}
    if kinds in ({bool}, {int}):
        return pa.array(values)
    if kinds <= {int, float}:
        return pa.array([None if value is None else float(value) for value in values], pa.float64())
    return pa.array([None if value is None else level_text(value) for value in values])
