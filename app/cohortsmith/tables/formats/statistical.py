"""Reads SAS, Stata and SPSS datasets."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import IO, Any, Literal

import polars as pl
import pyreadstat

from cohortsmith.tables.cells import type_columns
from cohortsmith.tables.columns import exact_numbers, is_whole
from cohortsmith.tables.formats.calendars import as_dates, date_format, is_clock_time
from cohortsmith.tables.formats.code_pages import (
    MOST_WORDS,
    WESTERN,
    guessed_encoding,
    likely_encodings,
)
from cohortsmith.tables.formats.transport import choose_member, count_rows
from cohortsmith.tables.formats.value_labels import apply_value_labels
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.options import (
    ReadOptions,
    Source,
    Table,
    damaged,
    unique_names,
    unreadable,
)
from cohortsmith.tables.stored import screen_numbers, without_wild_dates

Package = Literal["xpt", "sas7bdat", "dta", "sav"]
_READERS: dict[Package, tuple[Callable[..., tuple[Any, Any]], str]] = {
    "xpt": (pyreadstat.read_xport, "SAS transport file"),
    "sas7bdat": (pyreadstat.read_sas7bdat, "SAS dataset"),
    "dta": (pyreadstat.read_dta, "Stata dataset"),
    "sav": (pyreadstat.read_sav, "SPSS dataset"),
}
_BUILT_IN_SAS_FORMAT = re.compile(
    r"(BEST|BESTD|COMMAX?|D|DOLLARX?|E|EUROX?|F|NUMX|PERCENTN?|PVALUE|Z|NL[A-Z]+)?[0-9.]*"
)
_ICONV_NAMES = {"mac-roman": "macintosh"}


class _WrongEncodingError(Exception):
    pass


def read_statistical(
    format: Package, file: IO[bytes], options: ReadOptions, limits: Limits
) -> Table:
    table = Table(pl.DataFrame(), Source(format=format))
    if format == "xpt":
        file, table.source.sheet = choose_member(file, options.sheet)
    values, facts = _decode(format, file, table, options, limits)
    # The library renames a repeated name in its own way.
    given = [re.sub(r"_duplicated1$", "", name or "") for name in facts.column_names]
    if len(values) != len(given):
        raise damaged(_READERS[format][1])
    names, renamed = unique_names(given)
    table.warnings += renamed
    columns = []
    for name, key in zip(names, facts.column_names, strict=True):
        if label := (facts.column_names_to_labels[key] or "").strip():
            table.labels[name] = label
        columns.append(_column(name, key, values.pop(key), facts, table, options))
    table.frame = pl.DataFrame(columns)
    type_columns(table, options)
    return table


def _decode(
    format: Package, file: IO[bytes], table: Table, options: ReadOptions, limits: Limits
) -> tuple[dict[str, list[Any]], Any]:
    """Transport files and those of Stata before 14 do not say what their encoding is."""
    file.seek(0)
    old_stata = format == "dta" and not re.search(rb"<release>1(1[89]|[2-9].)", file.read(40))
    if options.encoding or not old_stata:
        with suppress(_WrongEncodingError):
            values, facts = _parse(format, file, options.encoding, limits)
            table.source.encoding = options.encoding or (facts.file_encoding or "utf-8").lower()
            return values, facts
    with suppress(_WrongEncodingError):
        for encoding in [] if options.encoding else _guessed(format, file, table, limits):
            table.source.encoding = encoding
            return _parse(format, file, _ICONV_NAMES.get(encoding, encoding), limits)
    raise unreadable(
        f"The file's text is not valid {options.encoding or 'in its own encoding'}. Name its "
        "`encoding`, such as utf-8 or windows-1252.",
        "encoding",
    )


def _guessed(format: Package, file: IO[bytes], table: Table, limits: Limits) -> list[str]:
    """The likeliest encoding, if any. Latin-1 shows each byte as it is."""
    values, facts = _parse(format, file, "iso-8859-1", limits)
    texts = [values[key] for key, kind in facts.readstat_variable_types.items() if kind == "string"]
    texts += [
        facts.column_labels,
        *(each.values() for each in facts.variable_value_labels.values()),
    ]
    found = dict.fromkeys(text for each in texts for text in each if text and not text.isascii())
    if not (words := [text.encode("iso-8859-1") for text in islice(found, MOST_WORDS)]):
        return [WESTERN]
    if encodings := likely_encodings(words):
        table.warnings.append(guessed_encoding(encodings, words))
    return encodings[:1]


def _parse(
    format: Package, file: IO[bytes], encoding: str | None, limits: Limits
) -> tuple[dict[str, list[Any]], Any]:
    read, kind = _READERS[format]

    def parse(**extent: int) -> tuple[Any, Any]:
        file.seek(0)
        try:
            with warnings.catch_warnings(action="ignore"):
                # Its own dates know few formats, and one wild year would fail the whole file.
                return read(
                    file,
                    encoding=encoding,
                    output_format="dict",
                    disable_datetime_conversion=True,
                    **extent,
                )
        except UnicodeError:
            raise _WrongEncodingError from None
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            if re.search("encoding|character set", str(error)):
                raise _WrongEncodingError from None
            raise damaged(kind) from error
        except (ValueError, TypeError, OverflowError, IndexError, OSError):
            raise damaged(kind) from None

    _, facts = parse(metadataonly=True)
    rows = facts.number_rows
    if format == "xpt":
        rows = count_rows(file, sum(facts.variable_storage_width.values()))
    limits.check_shape(rows or 0, facts.number_columns)
    # An SPSS file need not declare its rows.
    values, facts = parse() if rows is not None else parse(row_limit=limits.max_rows + 1)
    limits.check_shape(facts.number_rows, facts.number_columns)
    return values, facts


def _column(
    name: str, key: str, values: list[Any], facts: Any, table: Table, options: ReadOptions
) -> pl.Series:
    stored, display = facts.readstat_variable_types[key], facts.original_variable_types[key] or ""
    if stored == "string":
        series = pl.Series(name, values, pl.String).str.strip_chars().str.normalize("NFC")
        series = series.set(series.is_in(["", *options.missing]).fill_null(False), None)
        table.declared_text.add(name)
        table.written[name] = series
    else:
        series = exact_numbers(
            pl.Series(name, values, pl.Float64).cast(
                pl.Float32 if stored == "float" else pl.Float64
            )
        )
        series = screen_numbers(series, table, options)
        if shown_as := date_format(table.source.format, display):
            table.date_formats[name] = shown_as
        if (dates := as_dates(series, table.source.format, display)) is not None:
            return table.written.setdefault(name, without_wild_dates(dates, table))
        table.written[name] = series
        # These packages store whole numbers as doubles.
        if is_whole(series) and (series.abs() < 2**53).all():
            series = series.cast(pl.Int64)
        _warn_of_display(name, display, table)
    labels = facts.variable_value_labels.get(key, {})
    ranked = facts.variable_measure.get(key) == "ordinal"
    return apply_value_labels(series, labels, ranked, table, options) if labels else series


def _warn_of_display(name: str, display: str, table: Table) -> None:
    if is_clock_time(display):
        table.warn("times_as_seconds", f"Column {name!r} holds times, which are read as seconds.")
    elif table.source.format in ("xpt", "sas7bdat") and not _BUILT_IN_SAS_FORMAT.fullmatch(
        display.upper()
    ):
        table.warn(
            "absent_labels",
            f"Column {name!r} has the SAS format {display!r}, whose labels are not in the file. "
            "Its codes were kept; if they are groups, make it categorical in the study's `types`.",
        )
