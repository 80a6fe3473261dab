"""Holds a file that must be whole before any of it can be sent."""

import os
from collections.abc import Callable, Collection
from tempfile import TemporaryFile
from typing import IO

from cohortsmith.tables.limits import NO_ROOM, no_room
from cohortsmith.tables.writing.contents import Chunks, Output

_CHUNK_BYTES = 2**20


def spooled(write: Callable[[IO[bytes]], None], warnings: Collection[str]) -> Output:
    """On disk, so that a slow client holds no memory, and nameless, so that nothing is left."""
    size = 0

    def chunks() -> Chunks:
        nonlocal size
        with TemporaryFile() as file:
            write(file)
            size = file.seek(0, os.SEEK_END)
            file.seek(0)
            yield b""
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk

    # Once started, it closes the file when it is closed or dropped.
    try:
        next(started := chunks())
    except OSError as error:
        if error.errno in NO_ROOM:
            raise no_room() from None
        raise
    return Output(started, warnings, size)
