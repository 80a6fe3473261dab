"""Matching what a user writes to a column's levels, and reading meaning from their labels."""

import re
from collections.abc import Sequence

from cohortsmith.errors import RefusalError, listing
from cohortsmith.spec.base import Level, level_text

_CONTROL_LABELS = (
    "placebo",
    "control",
    "0",
    "no",
    "false",
    "none",
    "untreated",
    "pbo",
    "sham",
    "usual care",
    "standard care",
    "n",
)
_SCALES = (
    (
        "none",
        "absent",
        "normal",
        "minimal",
        "mild",
        "moderate",
        "marked",
        "severe",
        "very severe",
        "life-threatening",
        "fatal",
    ),
    ("none", "very low", "low", "medium", "moderate", "high", "very high"),
    ("very poor", "poor", "fair", "good", "very good", "excellent"),
    ("much worse", "worse", "same", "unchanged", "no change", "better", "improved", "much better"),
    ("never", "rarely", "sometimes", "often", "always"),
    ("strongly disagree", "disagree", "neutral", "agree", "strongly agree"),
    ("i", "ii", "iii", "iv", "v"),
)

_NUMBERED = re.compile(
    r"(?P<before>[a-z ]*?)(?P<number>-?[0-9]+(\.[0-9]+)?)"
    r"(\s*[_:.)=-]\s*[a-z].*|(?P<after>[a-z +]*))"
)


def find_level(wanted: Level, levels: Sequence[Level], column: str) -> int:
    """The position of a level, given as itself or as its text."""
    for key in (level_text, _as_number, _folded):
        found = [k for k, level in enumerate(levels) if key(level) == key(wanted) is not None]
        if len(found) == 1:
            return found[0]
    raise RefusalError(f"{column!r} has no level {wanted!r}. Its levels are {listing(levels)}.")


def _folded(level: Level) -> str:
    return level_text(level).casefold()


def _as_number(level: Level) -> float | None:
    try:
        return float({"true": 1, "false": 0}.get(level_text(level).lower(), level))
    except ValueError:
        return None


def default_reference(levels: Sequence[Level]) -> Level:
    """An evident control label, or else the first level."""
    labels = [_folded(level) for level in levels]
    for control in _CONTROL_LABELS:
        if control in labels:
            return levels[labels.index(control)]
    named = [
        k
        for k, label in enumerate(labels)
        if re.search(r"(^|[\W_])(placebo|control|no|not|non)($|[\W_])", label)
    ]
    return levels[named[0] if len(named) == 1 else 0]


def evident_order(levels: Sequence[Level]) -> list[Level] | None:
    """The order of text levels that are a well-known scale, or are numbered alike."""
    labels = {_folded(level): level for level in levels}
    for scale in _SCALES:
        if set(labels) <= set(scale) and len(labels) == len(levels):
            return [labels[label] for label in scale if label in labels]
    numbered = [match for label in labels if (match := _NUMBERED.fullmatch(label))]
    ranks = {float(match["number"]): labels[match.string] for match in numbered}
    # The words around the number must agree: 2 weeks is not more than 1 year.
    frames = {(match["before"], match["after"] or "") for match in numbered}
    if len(ranks) == len(levels) and len(frames) == 1:
        return [ranks[rank] for rank in sorted(ranks)]
    return None
