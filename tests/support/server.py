"""Real cohortsmith processes, and a client for them."""

import contextlib
import io
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import pandas as pd
import psutil
import pyarrow as pa

ROOT = Path(__file__).parents[2]
# Public trials that are not ours to distribute.
SHARED_DATA = ROOT.parent / "shared" / "data"
COMMAND = str(Path(sys.executable).with_name("cohortsmith"))


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def environment(**settings):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("COHORTSMITH_")}
    settings = {
        "api_processes": 1,
        "automatic_reports": False,
        "automatic_effects": False,
    } | settings  # seldom read
    return inherited | {f"COHORTSMITH_{name.upper()}": str(v) for name, v in settings.items()}


def cohortsmith(*arguments, **settings):
    return subprocess.run(
        [COMMAND, *map(str, arguments)],
        env=environment(**settings),
        capture_output=True,
        text=True,
        timeout=120,
    )


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Running:
    """A command in a process group of its own, as a terminal would run it."""

    def __init__(self, command, folder, **settings):
        folder.mkdir(exist_ok=True, parents=True)
        self._log = folder / f"{time.monotonic_ns()}.log"
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                command,
                cwd=folder,
                env=environment(**settings),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    @property
    def output(self):
        return self._log.read_text()

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def stop(self, how=signal.SIGINT):
        """Fails unless everything that it started ends too."""
        if self.process.poll() is not None:
            return
        family = self.descendants()
        os.killpg(self.process.pid, how)
        try:
            self.process.wait(60)
            wait_until(lambda: all(map(is_gone, family)), "its children to exit", 60)
        finally:
            self.process.kill()
            for process in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class Installation:
    """A data folder, and a client for the API that serves it."""

    def __init__(self, folder, settings):
        self.folder, self.settings = folder, {"data_dir": folder / "data"} | settings

    def connect(self, url):
        self.url, self.api = url, Api(base_url=url, timeout=180, trust_env=False)

    def blobs(self, kind):
        return sorted((self.folder / "data" / "blobs").glob(f"*/{kind}/*"))


class Server(Running, Installation):
    def __init__(self, folder, *options, command=(COMMAND, "serve", "--port", "0"), **settings):
        Installation.__init__(self, folder, settings)
        Running.__init__(self, [*command, *options], folder, **self.settings)

        def address():
            assert self.process.poll() is None, self.output
            return re.search(r"serving at (\S+)", self.output)

        self.connect(wait_until(address, "the server")[1])

    def stop(self, how=signal.SIGINT):
        self.api.close()
        super().stop(how)


class Api(httpx.Client):
    def upload(self, data, **options):
        if isinstance(data, pd.DataFrame):
            data = data.to_csv(index=False)
        return body(self.post("/v1/datasets", content=data, params=options), 201)

    def start_fit(self, dataset, model, study, **rest):
        order = {"dataset": dataset["id"], "model": model, "study": study} | rest
        return body(self.post("/v1/fits", json=order), 202)

    def job(self, job, wait=0):
        return body(self.get(f"/v1/jobs/{job['id']}", params={"wait": wait}))

    def finish(self, job):
        job = self.job(job, wait=170)
        assert job["state"] == "succeeded", job
        return job["result"]["model"]

    def fit(self, data, model, study, **rest):
        return self.finish(self.start_fit(self.upload(data), model, study, **rest))

    def table(self, path, **fields):
        response = self.post(f"/v1/{path}/samples", json={"seed": 0, "format": "arrow"} | fields)
        assert response.status_code == 200, response.text
        return pa.ipc.open_stream(io.BytesIO(response.content)).read_all()

    def rows(self, ref, **fields):
        return self.table(f"models/{ref}", **fields).to_pandas()

    def margins(self, ref, **fields):
        return body(self.post(f"/v1/models/{ref}/margins", json=fields))["margins"]

    def effects(self, ref, **fields):
        return body(self.post(f"/v1/models/{ref}/effects", json=fields))["effects"]


def body(response, status=200):
    assert response.status_code == status, response.text
    return response.json()


def problem(response, status):
    assert response.headers["content-type"] == "application/problem+json", response.text
    answer = body(response, status)
    assert answer["status"] == status
    return answer
