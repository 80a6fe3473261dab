"""Streams several files as one zip."""

import zipfile
from collections.abc import Callable, Mapping
from contextlib import closing
from datetime import datetime

from cohortsmith.tables.writing.contents import Chunks
from cohortsmith.tables.writing.outlet import Outlet

MEDIA_TYPE = "application/zip"
_FASTEST = 1  # more would take longer than making the rows


def write_zip(files: Mapping[str, Callable[[], Chunks]], created: datetime) -> Chunks:
    """Each file is begun only when the one before it has ended."""
    outlet = Outlet()
    with zipfile.ZipFile(outlet, "w") as archive:
        for name, begin in files.items():
            entry = zipfile.ZipInfo(name, max(created.timetuple()[:6], (1980, 1, 1, 0, 0, 0)))
            entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o100644 << 16
            entry._compresslevel = _FASTEST  # type: ignore[attr-defined]
            with archive.open(entry, "w", force_zip64=True) as file, closing(begin()) as chunks:
                for chunk in chunks:
                    file.write(chunk)
                    yield outlet.drain()
    yield outlet.drain()
