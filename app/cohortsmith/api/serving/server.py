"""The HTTP server of one process."""

import logging
import socket

import uvicorn
from fastapi import FastAPI


def run_server(app: FastAPI, listener: socket.socket) -> None:
    """Until SIGTERM or Ctrl-C."""
    # A response left unfinished on purpose is in the log already, with its reason.
    logging.getLogger("uvicorn.error").addFilter(
        lambda record: "without completing response" not in str(record.msg)
    )
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,  # it would hold queries, and they may hold patients' values
        ws="none",
        proxy_headers=False,  # trust in a proxy goes by the connection's own address
        timeout_graceful_shutdown=app.state.registry.settings.shutdown_seconds,
    )
    uvicorn.Server(config).run([listener])
