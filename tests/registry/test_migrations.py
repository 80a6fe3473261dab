import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import create_engine, text
from sqlalchemy.pool import NullPool

from cohortsmith.registry.schema import Base
from cohortsmith.settings import Settings
from tests.support.server import cohortsmith
from tests.support.services import new_database


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def settings(request, tmp_path):
    if request.param == "sqlite":
        return {"data_dir": tmp_path}
    return {"data_dir": tmp_path, "database_url": new_database(request.getfixturevalue("postgres"))}


def test_migrations_build_the_schema_and_refuse_a_newer_one(settings):
    assert "Run `cohortsmith migrate`" in cohortsmith("worker", **settings).stderr
    assert [cohortsmith("migrate", **settings).returncode for _ in range(2)] == [0, 0]
    with create_engine(Settings(**settings).database, poolclass=NullPool).begin() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []
        connection.execute(text("UPDATE alembic_version SET version_num = 'future'"))
    assert "Upgrade cohortsmith" in cohortsmith("migrate", **settings).stderr
