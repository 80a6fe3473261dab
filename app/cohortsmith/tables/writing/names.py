"""Fits names and labels to a statistical package's rules."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

from cohortsmith.tables.writing.contents import OutputColumn

# Common in units and in labels typed in a word processor, and not reached by dropping accents.
_SPELT = str.maketrans(
    {"μ": "u", "≥": ">=", "≤": "<=", "±": "+/-", "×": "x", "°": "deg", "ß": "ss", "ø": "o"}
    | {"Ø": "O", "æ": "ae", "Æ": "AE", "ł": "l", "Ł": "L", "\u2044": "/"}
    | dict.fromkeys("\u2010\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u201c\u201d", '"')
)


def in_bytes(text: str) -> int:
    return len(text.encode())


@dataclass(frozen=True)
class Naming:
    """A name has letters, digits and `marks`, and is not `forbidden`. Limits are in `size`."""

    name_limit: int
    label_limit: int
    forbidden: re.Pattern[str]
    marks: str = "_"
    size: Callable[[str], int] = len
    ascii_only: bool = False
    ignores_case: bool = True

    def names(self, wanted: Sequence[str]) -> list[str]:
        """A name that the package allows is kept. Others that would be alike are numbered."""
        key = str.casefold if self.ignores_case else str
        stems = [self._allowed(name) for name in wanted]
        kept: dict[str, int] = {}
        for position, (name, stem) in enumerate(zip(wanted, stems, strict=True)):
            if name == stem:
                kept.setdefault(key(name), position)
        uses = Counter(map(key, stems))
        taken, numbers, names = set(uses), {stem: count(1) for stem in uses}, []
        for position, stem in enumerate(stems):
            name = stem
            if uses[key(stem)] > 1 and kept.get(key(stem)) != position:
                while key(name) in taken or self.forbidden.fullmatch(name):
                    suffix = f"_{next(numbers[key(stem)])}"
                    name = _cut(stem, self.name_limit - len(suffix), self.size).rstrip("_") + suffix
                taken.add(key(name))
            names.append(name)
        return names

    def label(self, text: str) -> str:
        text = re.sub(r"[\x00-\x1f\x7f]", " ", as_ascii(text) if self.ascii_only else text)
        return shortened(text, self.label_limit, self.size)

    def _allowed(self, name: str) -> str:
        """The name itself, if the package takes it."""
        text = as_ascii(name) if self.ascii_only else name
        own = "".join(c if c.isalpha() or c in f"0123456789{self.marks}" else " " for c in text)
        stem = _cut("_".join(own.split()), self.name_limit, self.size)
        stem = re.sub(r"\.$", "_", stem)  # which would end an SPSS command
        if not stem or self.forbidden.fullmatch(stem):
            return self._allowed(f"v{stem}" if stem[:1] == "_" else f"v_{stem}")
        return stem


SAS = Naming(8, 40, re.compile(r"(?i)[0-9].*|_(N|ALL|ERROR|CHAR)_"), ascii_only=True)
STATA = Naming(
    32,
    80,
    re.compile(
        r"[0-9].*|_(all|b|coef|cons|n|N|pi|pred|rc|se|skip|r_(b|ci|crit|df|lb|p|se|ub|z|z_abs))"
        r"|alias|byte|double|float|if|in|int|long|str[0-9]+|strL|using|with"
    ),
    ignores_case=False,
)
SPSS = Naming(
    64,
    255,
    re.compile(r"(?i)[0-9_.@#$].*|ALL|AND|BY|EQ|GE|GT|LE|LT|NE|NOT|OR|TO|WITH"),
    marks="_.@#$",
    size=in_bytes,
)


def names_and_labels(
    columns: Sequence[OutputColumn], naming: Naming, warnings: set[str]
) -> tuple[list[str], list[str]]:
    """A column that is renamed has its full name in its label, unless that would cut the label."""
    names, labels = naming.names([column.name for column in columns]), []
    for column, name in zip(columns, names, strict=True):
        label = column.attributes.label or ""
        if name != column.name:
            warnings.add("renamed_columns")
            both = f"{label} ({column.name})" if label else column.name
            label = both if naming.size(both) <= naming.label_limit or not label else label
        labels.append(naming.label(label))
        if labels[-1] != label:
            warnings.add("altered_labels")
    return names, labels


def shortened(text: str, limit: int, size: Callable[[str], int]) -> str:
    return text if size(text) <= limit else _cut(text, limit - 3, size) + "..."


def as_ascii(text: str) -> str:
    parts = unicodedata.normalize("NFKD", text).translate(_SPELT)
    bare = "".join(part for part in parts if not unicodedata.combining(part))
    return bare.encode("ascii", "replace").decode()


def _cut(text: str, limit: int, size: Callable[[str], int]) -> str:
    text = text[:limit]
    while size(text) > limit:
        text = text[:-1]
    return text
