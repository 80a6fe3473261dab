"""Finds the encoding of a text file."""

import codecs
import io
from pathlib import Path

from cohortsmith.errors import Notice
from cohortsmith.tables.options import unreadable

# UTF-32's marks come first, since one begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def find_encoding(path: Path, declared: str | None) -> tuple[str, list[Notice]]:
    with path.open("rb") as file:
        start = file.read(4096)
    if declared is not None:
        try:
            io.TextIOWrapper(io.BytesIO(), declared).close()
        except (LookupError, ValueError):
            raise unreadable(
                f"{declared!r} is not a text encoding. Try utf-8 or windows-1252.", "encoding"
            ) from None
    if certain := declared or _marked(start):
        if not _decodes(path, certain):
            raise unreadable(
                f"The file is not valid {certain} text. Name its `encoding`.", "encoding"
            )
        return certain, []
    if _decodes(path, "utf-8"):
        return "utf-8", []
    if _decodes(path, "windows-1252") and not _mixes_utf8(path):
        detail = (
            "The file is not UTF-8, so it was read as windows-1252. If accented letters look "
            "wrong, upload it again with `encoding` set."
        )
        return "windows-1252", [Notice(code="guessed_encoding", detail=detail)]
    raise unreadable(
        f"The file is not text in one encoding: line {_first_bad_line(path)} holds a zero byte, or "
        "one that is not UTF-8. Mend that line, or name the `encoding`.",
        "encoding",
    )


def _first_bad_line(path: Path) -> int:
    with path.open(encoding="utf-8", errors="replace") as file:
        return next((k for k, line in enumerate(file, 1) if "\x00" in line or "\ufffd" in line), 1)


def _marked(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding) as file:
            while chunk := file.read(2**20):
                if "\x00" in chunk:
                    return False
    except UnicodeError:
        return False
    return True


def _mixes_utf8(path: Path) -> bool:
    """Whether some lines are UTF-8 beyond ASCII, which a code page would garble."""
    with path.open("rb") as file:
        return any(
            not line.isascii() and "\ufffd" not in line.decode(errors="replace") for line in file
        )
