"""Lets a writer that wants a file feed a stream."""

import io
from typing import Any


class Outlet(io.RawIOBase):
    """A file that hands over what was written to it, and keeps nothing."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._parts.append(bytes(data))
        return len(self._parts[-1])

    def drain(self) -> bytes:
        parts, self._parts = self._parts, []
        return b"".join(parts)
