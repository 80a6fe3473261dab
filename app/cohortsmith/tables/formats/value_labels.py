"""Puts a Stata or SPSS column's labels in place of its codes."""

from collections import Counter
from typing import Any

import polars as pl

from cohortsmith.errors import listing
from cohortsmith.spec.base import level_text
from cohortsmith.tables.options import ReadOptions, Table


def apply_value_labels(
    codes: pl.Series, given: dict[Any, str], ranked: bool, table: Table, options: ReadOptions
) -> pl.Series:
    """Levels keep the order of their codes, so that the first is the default reference."""
    name = codes.name
    labels = {
        code.strip() if isinstance(code, str) else code: label.strip()
        for code, label in given.items()
        if label.strip()
    }
    present = codes.drop_nulls().unique().sort().to_list()
    if absent := [code for code in present if labels.get(code) in options.missing]:
        codes = codes.set(codes.is_in(absent).fill_null(False), None)
        present = [code for code in present if code not in absent]
    used = {level_text(code): labels[code] for code in present if code in labels}
    if not used:
        return codes
    table.value_labels[name] = used
    if options.value_labels is False:
        return codes
    if 2 * len(used) <= len(present):
        table.warn(
            "partial_labels",
            f"Column {name!r} keeps its codes, since only some have labels: "
            f"{listing((f'{code} = {label}' for code, label in used.items()), 5)}. If one means "
            "missing, upload again with `missing` set to its label.",
        )
        return codes
    if bare := [code for code in present if code not in labels]:
        table.warn(
            "partial_labels",
            f"In column {name!r}, {listing(bare)} has no label, and is a level as it stands. To "
            "keep every code, upload again with value_labels=false.",
        )
    levels = [labels.get(code, level_text(code)) for code in present]
    counts = Counter(levels)
    # Two codes with one label are still two levels.
    levels = [
        level if counts[level] == 1 else f"{level} ({level_text(code)})"
        for code, level in zip(present, levels, strict=True)
    ]
    table.orders[name] = levels
    if not ranked:
        table.nominal.add(name)
    return codes.replace_strict(present, levels, default=None, return_dtype=pl.String)
