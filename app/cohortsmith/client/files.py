"""Where uploads come from, and where downloads go."""

import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, Protocol, cast

from cohortsmith.client.errors import ClientError, IncompleteError


class Frame(Protocol):
    """A pandas or Polars DataFrame, or an Arrow table."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


File = str | os.PathLike[str] | IO[bytes]
Source = File | bytes | Frame


@contextmanager
def readable(source: Source) -> Iterator[tuple[IO[bytes], str | None]]:
    """A file that can be read again for a retry, and its name."""
    if isinstance(source, str | os.PathLike):
        with Path(source).open("rb") as file:
            name = Path(source).name.encode(errors="replace").decode()
            if file.seekable():
                yield file, name
            else:
                with readable(file) as (copy, _):
                    yield copy, name
        return
    with TemporaryFile() as spool:
        if isinstance(source, bytes):
            spool.write(source)
        elif hasattr(type(source), "read"):
            shutil.copyfileobj(cast(IO[bytes], source), spool)
        else:
            _write_frame(source, spool)
        yield spool, None


def _write_frame(frame: Any, file: IO[bytes]) -> None:
    """As Parquet, which keeps types and the order of categories."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        if hasattr(frame, "reset_index"):
            # A named pandas index is data, such as the subject. An unnamed one is row numbers.
            named = [name for name in frame.index.names if name and name not in frame.columns]
            flat = frame.reset_index(named) if named else frame
            table = pa.Table.from_pandas(flat.rename(columns=str), preserve_index=False)
        else:
            table = frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame)
        pq.write_table(table, file)
    except (pa.ArrowException, TypeError, ValueError) as error:
        reason = " ".join(map(str, error.args)).rstrip(".")
        raise ClientError(
            "unreadable_frame",
            f"The data cannot be sent as a table: {reason}. Pass a path, or a DataFrame whose "
            "columns each have one type and a name of their own.",
        ) from None


def is_replaceable(target: File) -> bool:
    """What has gone down a pipe, or to a device, cannot be taken back."""
    return isinstance(target, str | os.PathLike) and (
        Path(target).is_file() or not Path(target).exists()
    )


@contextmanager
def writable(target: File) -> Iterator[IO[bytes]]:
    """A path gets its file only once all of it has come."""
    if not isinstance(target, str | os.PathLike):
        yield target
    elif not is_replaceable(target):
        with Path(target).open("wb") as file:
            yield file
    else:
        whole = Path(target).resolve()
        part = whole.with_name(f".cohortsmith-{secrets.token_hex(4)}.part")
        try:
            file = part.open("xb")
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(target)) from None
        try:
            with file:
                if whole.exists():
                    shutil.copymode(whole, part)
                yield file
            part.replace(whole)
        finally:
            part.unlink(missing_ok=True)


def unpack(archive: IO[bytes], folder: Path) -> list[Path]:
    """A name in the zip cannot lead out of the folder."""
    try:
        with zipfile.ZipFile(archive) as opened:
            files = {name: folder / Path(name).name for name in opened.namelist()}
            for name, file in files.items():
                with opened.open(name) as table, writable(file) as copy:
                    shutil.copyfileobj(table, copy)
    except zipfile.BadZipFile:
        raise IncompleteError from None
    return list(files.values())
