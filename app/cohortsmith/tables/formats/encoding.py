"""Finds the encoding of a text file."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, TextIO

from cohortsmith.errors import Notice
from cohortsmith.tables.formats.code_pages import (
    LATIN,
    MOST_WORDS,
    guessed_encoding,
    likely_encodings,
)
from cohortsmith.tables.options import unreadable

# UTF-32's marks come first, since one begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CHUNK = 2**20
# No legacy encoding uses these bytes within a character.
_BETWEEN_WORDS = re.compile(rb"[\x00-\x2f;]+")


@contextmanager
def as_text(file: IO[bytes], encoding: str, errors: str = "strict") -> Iterator[TextIO]:
    """The file from its start, with its line ends as they are. It stays open afterwards."""
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors, newline="")
    try:
        yield text
    finally:
        text.detach()


def opening_text(start: bytes) -> str:
    """Enough of a reading of the first bytes to tell what kind of text they begin."""
    return start.decode(_marked(start) or "utf-8", "replace").lstrip("\ufeff \t\r\n")


def find_encoding(file: IO[bytes], declared: str | None) -> tuple[str, list[Notice]]:
    file.seek(0)
    start = file.read(4096)
    if declared is not None:
        try:
            io.TextIOWrapper(io.BytesIO(), declared).close()
        except (LookupError, ValueError):
            raise unreadable(
                f"{declared!r} is not a text encoding. Try utf-8 or windows-1252.", "encoding"
            ) from None
    if certain := declared or _marked(start):
        if not _decodes(file, certain):
            raise unreadable(
                f"The file is not valid {certain} text. Name its `encoding`.", "encoding"
            )
        return certain, []
    if _decodes(file, "utf-8"):
        return "utf-8", []
    words = _words_beyond_ascii(file)
    utf8 = [text for word in words if "\ufffd" not in (text := word.decode(errors="replace"))]
    encodings = likely_encodings(words) if len(utf8) < len(words) else []
    while encodings and not _decodes(file, encodings[0]):
        del encodings[0]
    if encodings and not _mixes_utf8(utf8, encodings[0]):
        return encodings[0], [guessed_encoding(encodings, words)]
    raise unreadable(
        f"The file is not text in one encoding: line {_first_bad_line(file)} holds a zero byte, or "
        "one that is not UTF-8. Mend that line, or name the `encoding`.",
        "encoding",
    )


def _first_bad_line(file: IO[bytes]) -> int:
    with as_text(file, "utf-8", "replace") as text:
        return next((k for k, line in enumerate(text, 1) if "\x00" in line or "\ufffd" in line), 1)


def _marked(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decodes(file: IO[bytes], encoding: str) -> bool:
    try:
        with as_text(file, encoding) as text:
            while chunk := text.read(_CHUNK):
                if "\x00" in chunk:
                    return False
                chunk.encode()  # some codecs let half a surrogate pair through
    except UnicodeError:
        return False
    return True


def _words_beyond_ascii(file: IO[bytes]) -> list[bytes]:
    """Each once, and enough of them to tell an encoding by."""
    words: dict[bytes, None] = {}
    file.seek(0)
    for chunk in iter(partial(file.read, _CHUNK), b""):
        lines = chunk + file.readline(_CHUNK)
        if not lines.isascii():
            words |= {word: None for word in _BETWEEN_WORDS.split(lines) if not word.isascii()}
        if len(words) >= MOST_WORDS:
            break
    return list(words)[:MOST_WORDS]


def _mixes_utf8(words: list[str], encoding: str) -> bool:
    """Whether these words, which are valid UTF-8, were written so. The encoding would garble them.

    In other scripts than the Latin, a short word can be valid by chance.
    """
    return any(
        encoding in LATIN or re.search(r"[a-z][^\x00-\x7f]|[^\x00-\x7f]{4}", word) for word in words
    )
