"""A study with awkward names, a server with keys, and a proxy that misbehaves on request."""

import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import numpy as np
import pandas as pd

from tests.support.in_process import InProcess
from tests.support.operating import new_key

# Markup for a page, for rich and for a terminal, and quotes for a shell.
ARM = "<img src=x id=injected> [bold]arm"
DRUG = "it's $(echo x) [/red]\x1b[31m"
STUDY = {"treatments": [ARM], "outcomes": ["y"], "covariates": ["age, years"]}


def awkward_trial(n=200):
    """A randomised trial with an effect of 2."""
    random = np.random.default_rng(0)
    treated, age = np.arange(n) % 2, random.normal(60, 10, n).round(1)
    y = 2 * treated + (age - 60) / 20 + random.normal(0, 0.5, n)
    return pd.DataFrame(
        {"age, years": age, ARM: np.where(treated, DRUG, "placebo"), "y": y.round(2)}
    )


@contextmanager
def server_with_keys(folder):
    """It has no worker, so its jobs stay queued."""
    with InProcess(folder) as server:
        server.keys = {role: new_key(server, role, role) for role in ("curator", "reader")}
        yield server


class Proxy(ThreadingHTTPServer):
    """Passes requests on. Each whose path has `word` meets the next of `faults`:

    `busy` is a 503 page; `lost` drops the answer after the server has acted; `cut` closes the
    connection half-way through the body; `trimmed` ends it cleanly there; `unended` ends it
    cleanly without its last eight bytes; `page` is a 200 from some other site.
    """

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.target, self.url = target, f"http://127.0.0.1:{self.server_port}"
        self.plan("")
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def plan(self, word, *faults):
        self.word, self.faults, self.seen = word, list(faults), 0

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Relay(BaseHTTPRequestHandler):
    def relay(self):
        proxy, fault = self.server, None
        content = self.rfile.read(int(self.headers.get("content-length", 0)))
        if proxy.word in self.path:
            proxy.seen += 1
            fault = proxy.faults.pop(0) if proxy.faults else None
        if fault in ("busy", "page"):
            answer = httpx.Response(503 if fault == "busy" else 200, html="<h1>Hello</h1>\n")
        else:
            with httpx.Client(trust_env=False, timeout=120) as onward:
                answer = onward.request(
                    self.command,
                    proxy.target + self.path,
                    content=content,
                    headers=self.headers.items(),
                )
        if fault == "lost":
            return
        whole = answer.content
        half = whole[: len(whole) // 2].rstrip(b"\n")
        sent = {"cut": half, "trimmed": half, "unended": whole[:-8]}.get(fault, whole)
        self.send_response(answer.status_code)
        for name, value in answer.headers.items():
            if name not in ("content-length", "transfer-encoding", "date", "server"):
                self.send_header(name, value)
        self.send_header("content-length", len(whole if fault == "cut" else sent))
        with suppress(ConnectionError):
            self.end_headers()
            self.wfile.write(sent)

    do_GET = do_POST = do_PUT = do_DELETE = relay

    def log_message(self, *_):
        pass
