"""Reads a column's name and label as words."""

import re
from collections.abc import Sequence
from functools import lru_cache

from cohortsmith.tables.columns import Column

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+|[^\W\d_]+")


@lru_cache(maxsize=8192)
def words(text: str) -> str:
    """`startDate_2` as `start date 2`."""
    return " ".join(_WORD.findall(text)).lower()


def is_named(column: Column, pattern: str) -> bool:
    """Whether the pattern is the whole of its name, or of its label."""
    return any(re.fullmatch(pattern, words(text)) for text in (column.name, column.label or ""))


def mentions(column: Column, pattern: str) -> bool:
    """Whether its name or its label holds the pattern, as whole words."""
    texts = (column.name, column.label or "")
    return any(re.search(rf"\b(?:{pattern})\b", words(text)) for text in texts)


def by_likelihood(columns: Sequence[Column], patterns: Sequence[str]) -> list[Column]:
    """Those that a pattern names, in the order of the patterns."""
    found = {c.name: c for pattern in patterns for c in columns if is_named(c, pattern)}
    return list(found.values())


def is_site(column: Column) -> bool:
    place = "site|cent(er|re)|clinic|hospital|region|country|inst|institution|village"
    place += "|cluster|practice|investigator|inv"
    # A number named `school` is as likely to count years of schooling.
    place += "|school" if column.dtype == "string" else "|school(?=.)"
    return is_named(column, rf"(study |trial )?({place}) ?(id|no|num|number|code|cd|name|gr \d+)?")
