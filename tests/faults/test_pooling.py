"""Behind PgBouncer in transaction mode, each transaction may get another session."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from sqlalchemy import text

from cohortsmith.registry.database import Database
from cohortsmith.settings import Settings
from tests.support.operating import events, start_brief_fit
from tests.support.server import Server
from tests.support.services import new_database, pgbouncer

pytestmark = pytest.mark.slow

SHOW = "SHOW idle_in_transaction_session_timeout"


@pytest.fixture
def pooled_url(postgres):
    with pgbouncer(postgres) as pool:
        yield new_database(postgres).replace(f":{postgres.port}/", f":{pool.port}/")


def test_it_migrates_fits_and_samples(tmp_path, pooled_url):
    with (
        Server(tmp_path, database_url=pooled_url, api_processes=2) as server,
        ThreadPoolExecutor(8) as pool,
    ):
        jobs = [start_brief_fit(server.api, "m") for _ in range(6)]
        refs = [server.api.finish(job) for job in jobs]
        assert {server.api.job(job)["attempt"] for job in jobs} == {1}
        assert {len(rows) for rows in pool.map(server.api.rows, refs * 3)} == {1000}
    assert not events(server, level="error")


def test_the_limit_on_idling_holds_in_every_transaction_and_for_no_other_client(
    tmp_path, pooled_url
):
    database = Database(Settings(data_dir=tmp_path, database_url=pooled_url, lease_seconds=7))
    with database.read() as session:
        assert session.scalar(text(SHOW)) == "7s"
    # The other client takes the only session so far, so the next transaction gets a new one.
    with psycopg.connect(pooled_url) as other, database.write() as session:
        assert other.execute(SHOW).fetchone() == ("0",)
        assert session.scalar(text(SHOW)) == "7s"
    database.engine.dispose()
