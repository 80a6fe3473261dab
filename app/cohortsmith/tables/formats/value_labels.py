"""Puts a column's value labels in place of its codes, and keeps what undoes that."""

from collections import Counter
from typing import Any

import polars as pl

from cohortsmith.errors import listing
from cohortsmith.spec.base import level_text
from cohortsmith.tables.attributes import Attributes
from cohortsmith.tables.columns import exact_numbers
from cohortsmith.tables.options import ReadOptions, Table

# A longer list is a dictionary, such as of diagnoses, which each column would carry a copy of.
_MOST_UNUSED = 100


def apply_value_labels(
    codes: pl.Series, given: dict[Any, str], ranked: bool, table: Table, options: ReadOptions
) -> pl.Series:
    """Levels keep the order of their codes, so that the first is the default reference."""
    name = codes.name
    labels = {
        code.strip() if isinstance(code, str) else code: label.strip()
        for code, label in given.items()
        # Stata's missing values, .a to .z, can have labels too.
        if label.strip() and isinstance(code, str) == (codes.dtype == pl.String)
    }
    table.written[name] = _with_labels(table.written[name], labels)
    present = codes.drop_nulls().unique().sort().to_list()
    if absent := [code for code in present if labels.get(code) in options.missing]:
        codes = codes.set(codes.is_in(absent).fill_null(False), None)
        present = [code for code in present if code not in absent]
    used = {level_text(code): labels[code] for code in present if code in labels}
    _keep(name, used, {level_text(code): label for code, label in labels.items()}, table)
    if not used or options.value_labels is False:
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
    table.orders[name], table.codes[name] = levels, dict(zip(levels, present, strict=True))
    if not ranked:
        table.nominal.add(name)
    return codes.replace_strict(present, levels, default=None, return_dtype=pl.String)


def _with_labels(codes: pl.Series, labels: dict[Any, str]) -> pl.Series:
    known = pl.Series(list(labels), dtype=codes.dtype, strict=False)
    texts = pl.Series(list(labels.values()), dtype=pl.String)
    found = codes.replace_strict(known, texts, default=None, return_dtype=pl.String)
    return pl.DataFrame({"code": codes, "label": found}).to_struct()


def restore_attributes(name: str, attributes: Attributes, table: Table) -> None:
    """Those of a Parquet or Arrow column, which may have been edited since they were written."""
    if attributes.label:
        table.labels[name] = attributes.label
    if attributes.date_format:
        table.date_formats[name] = attributes.date_format
    series, labels, codes = table.frame[name], attributes.value_labels, attributes.codes
    if not (labels or codes) or series.dtype.is_temporal():
        return
    present = exact_numbers(series).drop_nulls().unique().sort().to_list()
    if codes:
        one_kind = len({isinstance(code, str) for code in codes.values()}) == 1
        if not (one_kind and set(present) <= set(codes) and len({*codes.values()}) == len(codes)):
            return
        levels = sorted(present, key=codes.__getitem__)
        table.codes[name] = {level: codes[level] for level in levels}
        if name not in table.orders:
            table.orders[name] = levels
            table.nominal.add(name)
        present = list(table.codes[name].values())
    used = {code: labels[code] for code in map(level_text, present) if code in labels}
    _keep(name, used, labels, table)


def _keep(name: str, used: dict[str, str], labels: dict[str, str], table: Table) -> None:
    if used:
        table.value_labels[name] = used
    if 0 < len(labels) - len(used) <= _MOST_UNUSED:
        table.unused_value_labels[name] = {c: text for c, text in labels.items() if c not in used}
