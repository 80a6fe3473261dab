"""Rewrites the OpenAPI snapshot: python -m tests.compatibility.snapshot"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.server import Server, body

SNAPSHOT = Path(__file__).with_name("openapi.json")

if __name__ == "__main__":
    with TemporaryDirectory() as folder, Server(Path(folder), "--no-worker") as server:
        document = body(server.api.get("/openapi.json"))
    SNAPSHOT.write_text(json.dumps(document, indent=1, sort_keys=True) + "\n")
