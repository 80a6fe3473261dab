"""Decides which cells mean missing. `NA` may be a region, and `None` a grade."""

import re
from collections.abc import Collection

import polars as pl

from cohortsmith.errors import listing
from cohortsmith.tables.options import ReadOptions, Table

_BLANKS = ["", "."]
_WORDS = ["na", "n/a", "#n/a", "<na>", "null", "nan", "\\n"]
# Among words these can be levels, such as a severity or a grade.
_AMONG_NUMBERS = ["none", "-", "--", "\u2013", "\u2014", "?", "n.a.", "nat", "missing"]
# #DIV/0! and its kin in any language, those that end in no mark, and LibreOffice's.
_ERROR = (
    r"^(#[¡¿]?[\p{Lu}/0_]{3,15}[!?]|#(NV|N/B|N/D|N\.D\.|\u041d/\u0414)|#{3,}|Err:[57][0-9]{2})$"
)
# No program writes a missing value so: these are sodium, a genotype and a name.
_NAMES = ("Na", "Null", "Nan")
_CODE = re.compile(r"[A-Z][A-Z0-9]{1,4}")
_HIGHEST_GRADE = 6


def without_missing(cells: pl.Series, declared: Collection[str] = ()) -> pl.Series:
    """Null wherever a cell would be missing in a column of numbers."""
    known = cells.str.to_lowercase().is_in(_BLANKS + _WORDS + _AMONG_NUMBERS)
    return _without(cells, known | cells.is_in(list(declared)) | cells.str.contains(_ERROR))


def without_blanks(cells: pl.Series, table: Table, options: ReadOptions) -> pl.Series:
    """Null wherever a cell is missing whatever its column holds."""
    blanks = [each for each in _BLANKS if each not in options.not_missing]
    cells = _without(cells, cells.is_in([*blanks, *options.missing]))
    failed = cells.str.contains(_ERROR) & ~cells.is_in(options.not_missing)
    if len(rows := failed.arg_true()):
        table.warn(
            "error_cells",
            f"Column {cells.name!r} holds a spreadsheet's error, such as {cells[rows[0]]!r}, in "
            f"row {listing((rows + 1).head(1000), 5)}. It is read as missing.",
        )
    return _without(cells, failed)


def missing_words(cells: pl.Series) -> set[str]:
    """The cells, blanks apart, that would be missing among numbers."""
    return set(cells.filter(cells.is_not_null() & without_missing(cells).is_null()).unique())


def lowest_grade(cells: pl.Series, numbers: pl.Series) -> str | None:
    """`None`, as it is spelt, where it stands for 0 beside a few small whole numbers."""
    held = numbers.drop_nulls()
    if not held.dtype.is_integer() or not held.is_between(1, _HIGHEST_GRADE).all():
        return None
    spellings = cells.filter(cells.str.to_lowercase() == "none").mode().sort()
    return spellings[0] if len(spellings) and len(held) else None


def has_possible_level(cells: pl.Series, usual: Collection[str]) -> bool:
    return any(
        word.lower() in _AMONG_NUMBERS and word not in usual for word in missing_words(cells)
    )


def among_levels(
    cells: pl.Series, usual: Collection[str], table: Table, options: ReadOptions
) -> pl.Series:
    """`usual` are the words that the file's columns of measurements use for a missing value."""
    is_word = cells.str.to_lowercase().is_in(_WORDS).fill_null(False)
    words = sorted(set(cells.filter(is_word).unique()) - set(options.not_missing))
    others = cells.filter(~is_word).drop_nulls().unique()
    has_words = others.str.contains(r"\p{L}").any()
    for word in words:
        alike = word == "NA" and _are_codes(others)
        meant = alike or word in _NAMES or (cells.name in table.declared_text and has_words)
        if meant and len(others) and word not in usual:
            warn_of_level(cells.name, word, table)
            continue
        cells = _without(cells, cells == word)
        if len(others) and (alike or word not in usual):
            warn_of_missing(cells.name, word, table)
    return cells


def warn_of_level(column: str, word: str, table: Table) -> None:
    table.warn(
        "word_as_level",
        f"In column {column!r}, {word!r} is read as a level. If it means missing, upload again "
        f"with missing={word}.",
    )


def warn_of_missing(column: str, word: str, table: Table) -> None:
    table.warn(
        "word_as_missing",
        f"In column {column!r}, {word!r} is read as missing. If it is a level, upload again with "
        f"not_missing={word}.",
    )


def _are_codes(levels: pl.Series) -> bool:
    """Such as EU and APAC, but not YES and NO, or two arms."""
    if len(levels) > 1000 or set(levels) <= {"YES", "NO"} or not all(map(_CODE.fullmatch, levels)):
        return False
    return len(levels) > 2 or any(len(level) == 2 for level in levels)


def _without(cells: pl.Series, absent: pl.Series) -> pl.Series:
    return cells.set(absent.fill_null(False), None)
