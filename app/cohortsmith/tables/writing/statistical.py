"""Writes Stata and SPSS datasets, with the upload's codes under its value labels."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import IO, Any, Literal

import polars as pl
import pyarrow as pa
import pyreadstat

from cohortsmith.tables.attributes import Code
from cohortsmith.tables.writing.contents import Batches, Contents, Output, OutputColumn
from cohortsmith.tables.writing.date_formats import display_format
from cohortsmith.tables.writing.names import SPSS, STATA, in_bytes, names_and_labels, shortened
from cohortsmith.tables.writing.spool import spooled
from cohortsmith.tables.writing.values import (
    SAS_EPOCH,
    SECONDS_A_DAY,
    as_uploaded,
    inexact_numbers,
    plain_columns,
    refuse_unfit,
    seconds_since,
    unfit_text,
    with_stored_values,
)

_SPSS_EPOCH = date(1582, 10, 14)
_STATA_LONG = (-2_147_483_647, 2_147_483_620)  # the rest stand for missing values
_STATA_NAME_BYTES = 129
_SPSS_STAMP_AT = 92
_MOST_COLUMNS = 32_767
_MOST_DECIMALS_SHOWN = 6


@dataclass(frozen=True)
class _Package:
    format: Literal["dta", "sav"]
    text_bytes: int
    value_label_bytes: int
    can_label: Callable[[Code], bool]


def _is_long(code: Code) -> bool:
    return not isinstance(code, str) and code % 1 == 0 and _STATA_LONG[0] <= code <= _STATA_LONG[1]


_DTA = _Package("dta", 2044, 32_000, _is_long)
_SAV = _Package("sav", 32_767, 120, lambda code: True)


@dataclass(frozen=True)
class _Variable:
    column: OutputColumn
    series: pl.Series
    value_labels: dict[Any, str]
    format: str | None


def write_dta(batches: Batches, contents: Contents) -> Output:
    """In format 118, which Stata 14 and later read."""
    warnings = set[str]()
    variables = _variables(batches, contents, _DTA, warnings)
    names, labels = names_and_labels(contents.columns, STATA, warnings)
    # pyreadstat names a set of value labels by adding a count to its variable's name, which can
    # be too long or another set's name. So the variables get their real names afterwards.
    named = {f"labels{k}_": variable for k, variable in enumerate(variables, 1)}

    def write(file: IO[bytes]) -> None:
        pyreadstat.write_dta(
            pl.DataFrame({name: _for_stata(each.series) for name, each in named.items()}),
            _path_of(file),
            file_label=STATA.label(contents.title.label),
            column_labels=[label or None for label in labels],
            version=14,
            variable_value_labels={name: each.value_labels for name, each in named.items()},
            variable_format={name: each.format for name, each in named.items() if each.format},
        )
        file.seek(0)
        head = file.read(1000 + 2 * len(names))
        stamp = _stamp(contents.title.created, "%Y %H:%M")
        _overwrite(file, head.rindex(b"</timestamp>") - len(stamp), stamp)
        padded = b"".join(name.encode().ljust(_STATA_NAME_BYTES, b"\0") for name in names)
        _overwrite(file, head.rindex(b"<varnames>") + len(b"<varnames>"), padded)

    return spooled(write, warnings)


def write_sav(batches: Batches, contents: Contents) -> Output:
    warnings = set[str]()
    variables = _variables(batches, contents, _SAV, warnings)
    names, labels = names_and_labels(contents.columns, SPSS, warnings)
    named = dict(zip(names, variables, strict=True))
    formats = {name: each.format or _spss_format(each.series) for name, each in named.items()}

    def write(file: IO[bytes]) -> None:
        pyreadstat.write_sav(
            pl.DataFrame({name: _for_spss(each) for name, each in named.items()}),
            _path_of(file),
            file_label=shortened(contents.title.label, 64, in_bytes),
            column_labels=[label or None for label in labels],
            row_compress=True,
            variable_value_labels={name: each.value_labels for name, each in named.items()},
            variable_measure={name: _measure(each) for name, each in named.items()},
            variable_format={name: format for name, format in formats.items() if format},
        )
        _overwrite(file, _SPSS_STAMP_AT, _stamp(contents.title.created, "%y%H:%M:%S"))

    return spooled(write, warnings)


def _variables(
    batches: Batches, contents: Contents, package: _Package, warnings: set[str]
) -> list[_Variable]:
    first = next(batches)
    columns = [*map(with_stored_values, contents.columns, plain_columns(first.slice(0, 0)))]
    coded = [_codes(column, package) for column in columns]
    unfit = (
        _unfit(replace(column, values=list(codes.values())) if codes else column, package)
        for column, codes in zip(columns, coded, strict=True)
    )
    refuse_unfit(package.format, columns, unfit, _MOST_COLUMNS)
    variables = []
    table = plain_columns(pa.Table.from_batches([first, *batches]))
    for column, codes, series in zip(columns, coded, table, strict=True):
        series = as_uploaded(series, column)
        if codes:
            stored = pl.Series(list(codes.values()), strict=False)
            series = series.replace_strict(list(codes), stored, return_dtype=stored.dtype)
        labels: dict[Any, str] = {}
        if codes or not column.attributes.codes:
            labels = _value_labels(column, series.dtype, package, warnings)
        else:
            warnings.add("dropped_value_labels")
        shown_as = display_format(column.attributes.date_format, series.dtype, package.format)
        variables.append(_Variable(column, series, labels, shown_as))
    return variables


def _codes(column: OutputColumn, package: _Package) -> dict[str, Code]:
    """None where the package cannot label them all. The column then holds its labels as text."""
    codes = column.attributes.codes
    return codes if all(map(package.can_label, codes.values())) else {}


def _unfit(column: OutputColumn, package: _Package) -> Iterator[str]:
    yield from unfit_text(column, package.text_bytes, padded=package is _SAV)
    yield from inexact_numbers(column)


def _value_labels(
    column: OutputColumn, dtype: pl.DataType, package: _Package, warnings: set[str]
) -> dict[Any, str]:
    labels: dict[Any, str] = {}
    for text, label in column.attributes.value_labels.items():
        code = text if dtype == pl.String else _number(text)
        if code is None or dtype.is_temporal() or not package.can_label(code):
            warnings.add("dropped_value_labels")
            continue
        labels[code] = shortened(label.replace("\0", " "), package.value_label_bytes, in_bytes)
        if labels[code] != label:
            warnings.add("altered_labels")
    return dict(sorted(labels.items()))


def _number(text: str) -> float | None:
    with suppress(ValueError, OverflowError):
        number = float(text)
        return int(number) if number == int(number) else number
    return None


def _for_stata(series: pl.Series) -> pl.Series:
    if series.dtype == pl.Date:
        series = seconds_since(SAS_EPOCH, series) // SECONDS_A_DAY
    elif series.dtype.is_temporal():
        return (seconds_since(SAS_EPOCH, series) * 1000).cast(pl.Float64)
    if series.dtype == pl.String:
        return series
    doubles = series.cast(pl.Float64)
    is_long = not series.dtype.is_float() and doubles.is_between(*_STATA_LONG).all()
    return series.cast(pl.Int32) if is_long else doubles


def _for_spss(variable: _Variable) -> pl.Series:
    series = variable.series
    if series.dtype.is_temporal():
        series = seconds_since(_SPSS_EPOCH, series)
    if series.dtype != pl.String:
        return series.cast(pl.Float64)
    if series.is_empty():
        return series
    # pyreadstat counts a code's characters, not its bytes, so one value is padded to the widest.
    first, widest = series[0] or "", max(map(in_bytes, variable.value_labels), default=0)
    return series.clone().scatter(0, first + " " * (widest - in_bytes(first)))


def _spss_format(series: pl.Series) -> str | None:
    """With the decimals that the values have. SPSS's default would show two for all."""
    if series.dtype == pl.String:
        return None
    numbers = series.cast(pl.Float64).drop_nulls()
    enough = (k for k in range(_MOST_DECIMALS_SHOWN) if (numbers.round(k) == numbers).all())
    decimals = next(enough, _MOST_DECIMALS_SHOWN)
    digits = len(f"{numbers.abs().max() or 0:.0f}")  # type: ignore[str-bytes-safe]
    return f"F{min(40, max(8, digits + decimals + 2))}.{decimals}"


def _measure(variable: _Variable) -> str:
    scale = variable.column.scale
    return "nominal" if scale == "scale" and variable.series.dtype == pl.String else scale


def _path_of(file: IO[bytes]) -> str:
    """pyreadstat writes only to a path, and the file has none of its own."""
    return f"/dev/fd/{file.fileno()}"


def _stamp(moment: datetime, after_month: str) -> bytes:
    return moment.strftime(f"%d %b {after_month}").encode()


def _overwrite(file: IO[bytes], position: int, data: bytes) -> None:
    file.seek(position)
    file.write(data)
