"""A reader that crashes or hangs costs one request, and leaves nothing behind."""

import contextlib
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import psutil
import pytest

from cohortsmith.tables import isolation
from tests.support.in_process import InProcess
from tests.support.server import Server, body, is_gone, problem, wait_until

SMALL = b"a,b\n1,2\n"
# Far more than ten seconds of work, so a reader that ends sooner was made to.
LONG = b"a\n" + b"\n" * 50_000_000


def readers(server):
    family = (process for process in server.descendants() if not is_gone(process))
    return [process for process in family if "cohortsmith.tables.child" in process.cmdline()]


def temporary_files(server, folder):
    """Those that are open, though no folder lists them."""
    found = []
    for process in (psutil.Process(server.process.pid), *readers(server)):
        for descriptor in Path(f"/proc/{process.pid}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                found.append(descriptor.readlink())
    return [path for path in found if path.parent == folder]


def files_in_transit(reader):
    """Whether its socket, which its last argument names, holds files that it has yet to take."""
    return "scm_fds: 4" in Path(f"/proc/{reader.pid}/fdinfo/{reader.cmdline()[-1]}").read_text()


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture(scope="module")
def hasty(tmp_path_factory, scratch):
    folder = tmp_path_factory.mktemp("hasty")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(scratch))
        server = Server(folder, "--no-worker", read_seconds=5, concurrent_reads=1)
    with server:
        yield server


def idle_reader(server):
    server.api.upload(SMALL)
    (reader,) = readers(server)
    return reader


@contextlib.contextmanager
def long_upload(server):
    """Its reader is known to have begun on the file."""
    reader = idle_reader(server)
    begun = reader.io_counters().read_chars + 2**16
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(server.api.post, "/v1/datasets", content=LONG)
        wait_until(lambda: reader.io_counters().read_chars > begun, "the read to begin")
        yield reader, answer


@contextlib.contextmanager
def hung_upload(server):
    """An upload whose reader has stopped dead, as one caught in a loop has for our purposes."""
    with long_upload(server) as (reader, answer):
        reader.suspend()
        yield reader, answer


@pytest.mark.slow
def test_a_hang_is_cut_off_and_stalls_nothing_else(hasty, scratch):
    with hung_upload(hasty) as (reader, answer), ThreadPoolExecutor(45) as pool:
        # More than the threads that serve requests.
        waiting = [pool.submit(hasty.api.upload, SMALL) for _ in range(45)]
        wait_until(lambda: len(temporary_files(hasty, scratch)) >= 6 + 45, "the others to arrive")
        assert body(hasty.api.get("/v1/datasets?limit=1"))["items"]
        assert not answer.done()
        assert "more than 5 seconds" in problem(answer.result(), 422)["detail"]
    assert is_gone(reader)
    assert {upload.result()["rows"] for upload in waiting} == {1}


def test_a_crash_is_a_refusal(hasty):
    with long_upload(hasty) as (reader, answer):
        reader.send_signal(signal.SIGABRT)
    assert problem(answer.result(), 422)["code"] == "reader_failed"
    assert hasty.api.upload(SMALL)["rows"] == 1


def test_a_reader_is_kept_is_light_and_is_replaced_if_it_dies_idle(hasty):
    reader = idle_reader(hasty)
    problem(hasty.api.post("/v1/datasets", content=b"a,b\n"), 422)
    assert readers(hasty) == [reader]
    assert not [part for part in reader.memory_maps() if "libtorch" in part.path]
    reader.kill()
    wait_until(lambda: is_gone(reader), "the reader to end")
    assert hasty.api.upload(SMALL)["rows"] == 1


def test_a_reader_that_dies_as_it_is_handed_a_file_is_not_blamed_on_it(hasty):
    """Suspended, it passes for alive as a dying process does, and never gets to the file."""
    reader = idle_reader(hasty)
    reader.suspend()
    wait_until(lambda: reader.status() == psutil.STATUS_STOPPED, "the reader to stop")
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(hasty.api.upload, SMALL)
        wait_until(lambda: files_in_transit(reader), "the files to be sent")
        reader.kill()
    assert answer.result()["rows"] == 1


def test_a_reader_that_cannot_start_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "_COMMAND", ["false"])
    with InProcess(tmp_path) as server:
        refused = server.api.post("/v1/datasets", content=SMALL)
    assert problem(refused, 503)["code"] == "reader_unavailable"


def test_no_copy_outlives_its_request(hasty, scratch):
    def abandoned():
        yield SMALL
        wait_until(lambda: temporary_files(hasty, scratch), "the upload to begin")
        raise TimeoutError

    body(hasty.api.post("/v1/datasets", files={"file": SMALL}), 201)
    problem(hasty.api.post("/v1/datasets", content=b"\x1f\x8b damaged"), 422)
    assert temporary_files(hasty, scratch) == []
    with pytest.raises((TimeoutError, httpx.TransportError)):
        hasty.api.post("/v1/datasets", content=abandoned())
    wait_until(lambda: not temporary_files(hasty, scratch), "the copy to go", 30)


@pytest.mark.slow
def test_an_interrupted_server_does_not_wait_for_a_read(tmp_path):
    with Server(tmp_path, "--no-worker") as server, hung_upload(server) as (reader, _):
        server.process.send_signal(signal.SIGINT)
        try:
            server.process.wait(60)
            assert is_gone(reader)
        finally:
            server.process.kill()
            with contextlib.suppress(psutil.NoSuchProcess):
                reader.kill()


def test_a_killed_server_leaves_no_reader_and_no_file(hasty, scratch):
    """Last, since it ends the server."""
    with long_upload(hasty) as (reader, _):
        hasty.process.kill()
        hasty.process.wait()
    wait_until(lambda: is_gone(reader), "the reader to end", 10)
    assert [path for path in scratch.rglob("*") if path.is_file()] == []
