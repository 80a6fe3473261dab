"""Writes this release's OpenAPI document and public surface.

python -m tests.compatibility.snapshot
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.compatibility.frozen import THIS_RELEASE, refuse_to_overwrite
from tests.compatibility.surface import listing
from tests.support.server import Server, body


def store_openapi(release):
    refuse_to_overwrite(path := release / "openapi.json")
    with TemporaryDirectory() as folder, Server(Path(folder), "--no-worker") as server:
        document = body(server.api.get("/openapi.json"))
    path.write_text(json.dumps(document, indent=1, sort_keys=True) + "\n")


def store_surface(release):
    refuse_to_overwrite(path := release / "surface.json")
    lines = [f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in listing().items()]
    path.write_text("{\n" + ",\n".join(sorted(lines)) + "\n}\n")


if __name__ == "__main__":
    THIS_RELEASE.mkdir(exist_ok=True)
    store_openapi(THIS_RELEASE)
    store_surface(THIS_RELEASE)
