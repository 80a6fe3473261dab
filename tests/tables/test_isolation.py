"""A reader that crashes or hangs costs one request, and leaves nothing behind."""

import contextlib
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import psutil
import pytest

from tests.support.server import Server, body, is_gone, problem, wait_until

SMALL = b"a,b\n1,2\n"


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


@contextlib.contextmanager
def hung_upload(server, scratch):
    """An upload whose reader has stopped dead, as one caught in a loop has for our purposes."""
    server.api.upload(SMALL)
    (reader,) = readers(server)
    reader.suspend()
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(server.api.post, "/v1/datasets", content=SMALL)
        wait_until(lambda: len(temporary_files(server, scratch)) == 3, "the read to begin")
        yield reader, answer


def test_a_hang_is_cut_off_and_stalls_nothing_else(hasty, scratch):
    with hung_upload(hasty, scratch) as (reader, answer), ThreadPoolExecutor(45) as pool:
        # More than the threads that serve requests.
        waiting = [pool.submit(hasty.api.upload, SMALL) for _ in range(45)]
        wait_until(lambda: len(temporary_files(hasty, scratch)) >= 48, "the others to arrive")
        assert body(hasty.api.get("/v1/datasets?limit=1"))["items"]
        assert not answer.done()
        assert "more than 5 seconds" in problem(answer.result(), 422)["detail"]
    assert is_gone(reader)
    assert {upload.result()["rows"] for upload in waiting} == {1}


def test_a_crash_is_a_refusal(hasty, scratch):
    with hung_upload(hasty, scratch) as (reader, answer):
        reader.send_signal(signal.SIGABRT)
        reader.resume()
    assert problem(answer.result(), 422)["code"] == "reader_failed"
    assert hasty.api.upload(SMALL)["rows"] == 1


def test_a_reader_is_kept_is_light_and_is_replaced_if_it_dies_idle(hasty):
    hasty.api.upload(SMALL)
    (reader,) = readers(hasty)
    problem(hasty.api.post("/v1/datasets", content=b"a,b\n"), 422)
    assert readers(hasty) == [reader]
    assert not [part for part in reader.memory_maps() if "libtorch" in part.path]
    reader.kill()
    wait_until(lambda: is_gone(reader), "the reader to end")
    assert hasty.api.upload(SMALL)["rows"] == 1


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


def test_an_interrupted_server_does_not_wait_for_a_read(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    with Server(tmp_path, "--no-worker") as server, hung_upload(server, scratch) as (reader, _):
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
    hasty.api.upload(SMALL)
    (reader,) = readers(hasty)
    with ThreadPoolExecutor(1) as pool:
        # Far more than ten seconds of work, so a reader that ends sooner was made to.
        pool.submit(hasty.api.post, "/v1/datasets", content=b"a\n" + b"\n" * 50_000_000)
        wait_until(lambda: len(temporary_files(hasty, scratch)) == 6, "the read to begin")
        hasty.process.kill()
        hasty.process.wait()
    wait_until(lambda: is_gone(reader), "the reader to end", 10)
    assert [path for path in scratch.rglob("*") if path.is_file()] == []
