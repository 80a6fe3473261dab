"""The API in a thread of the test's own process, which has imported torch already."""

import socket
import threading

import uvicorn

from cohortsmith.api.app import create_app
from cohortsmith.registry.database import Database
from cohortsmith.registry.migrate import migrate
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Settings
from tests.support.server import Installation


class InProcess(Installation):
    """Starts sooner than a `Server`, but has no worker, nor a log or metrics of its own."""

    def __init__(self, folder, **settings):
        super().__init__(folder, settings)
        settings = Settings(**self.settings)
        migrate(database := Database(settings))
        database.engine.dispose()
        self._registry = Registry(settings)
        app = create_app(self._registry, on_loopback=True)
        self._server = uvicorn.Server(
            uvicorn.Config(app, log_config=None, ws="none", proxy_headers=False)
        )
        # Without its protocol named, asyncio leaves Nagle's algorithm on.
        listener = socket.socket(proto=socket.IPPROTO_TCP)
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        self.connect(f"http://127.0.0.1:{listener.getsockname()[1]}")
        self._thread = threading.Thread(target=self._server.run, args=[[listener]], daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.api.close()
        self._server.should_exit = True
        self._thread.join()
        for reader in self._registry.datasets.readers._idle.queue:
            reader.stop()
        self._registry.database.engine.dispose()
