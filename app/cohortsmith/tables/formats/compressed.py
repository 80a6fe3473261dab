"""Unpacks gzip and zip files, within the limit on expanded bytes."""

import gzip
import os
import shutil
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile
from typing import IO
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from cohortsmith.errors import listing
from cohortsmith.tables.limits import NO_ROOM, Limits, over_limit
from cohortsmith.tables.options import Compression, damaged, unreadable, unsupported

ZIP_FAULTS = (
    BadZipFile,
    EOFError,
    NotImplementedError,
    OSError,
    OverflowError,
    ValueError,
    struct.error,
    zlib.error,
)
_CHUNK = 2**20
_SAMPLE = 2**27


def zip_members(file: IO[bytes], limits: Limits) -> list[ZipInfo]:
    """Its files. No more than their declared sizes is ever unpacked, so those can be trusted."""
    try:
        with ZipFile(file) as archive:
            members = archive.infolist()
    except ZIP_FAULTS:
        raise damaged("workbook or zip archive") from None
    limits.check_expanded(sum(member.file_size for member in members))
    if any(member.flag_bits & 1 for member in members):
        raise unreadable("The zip archive has a password. Unpack it, and upload the data file.")
    if any(member.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for member in members):
        raise unsupported("a zip archive with an unusual compression", "Unpack it first.")
    return [
        member
        for member in members
        if not member.filename.endswith(("/", ".DS_Store"))
        and not member.filename.startswith("__MACOSX/")
    ]


@contextmanager
def unpacked(compression: Compression, file: IO[bytes], limits: Limits) -> Iterator[IO[bytes]]:
    """The one file within, in a temporary file that has no name."""
    with TemporaryFile() as content:
        try:
            (_gunzip if compression == "gzip" else _unzip)(file, content, limits)
        except ZIP_FAULTS as error:
            if isinstance(error, OSError) and error.errno in NO_ROOM:
                raise
            raise damaged(f"{compression} file") from None
        yield content


def _gunzip(file: IO[bytes], content: IO[bytes], limits: Limits) -> None:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    with gzip.GzipFile(fileobj=file, mode="rb") as stream:
        # Measured first, so that a file past the limit never reaches the disk.
        while stream.read(_CHUNK):
            limits.check_expanded(expanded := stream.tell())
            # Reaching the limit itself would take many seconds.
            if (
                expanded >= _SAMPLE
                and expanded * size > 2 * limits.max_expanded_bytes * file.tell()
            ):
                raise over_limit(
                    f"At the rate of its first {expanded:,} bytes, the file expands to far more "
                    f"than {limits.max_expanded_bytes:,}, the limit. Drop some columns or rows",
                    "max_expanded_bytes",
                )
        stream.rewind()
        shutil.copyfileobj(stream, content, _CHUNK)


def _unzip(file: IO[bytes], content: IO[bytes], limits: Limits) -> None:
    members = zip_members(file, limits)
    if len(members) != 1:
        names = listing(member.filename for member in members) or "nothing"
        raise unreadable(f"The zip archive holds {names}. Upload one data file at a time.")
    with ZipFile(file) as archive, archive.open(members[0]) as stream:
        shutil.copyfileobj(stream, content, _CHUNK)
