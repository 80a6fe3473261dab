"""Settings, read from COHORTSMITH_* environment variables."""

from pathlib import Path
from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="COHORTSMITH_", env_ignore_empty=True)

    data_dir: Path = Field(Path("cohortsmith-data"), validate_default=True)
    database_url: str | None = None
    broker_url: str | None = None
    storage_url: str | None = None
    device: Literal["auto", "cpu", "cuda"] = "auto"
    worker_concurrency: PositiveInt = 2
    job_threads: PositiveInt = 1
    lease_seconds: PositiveFloat = 30
    max_attempts: PositiveInt = 3
    max_upload_bytes: PositiveInt = 2**30
    max_expanded_bytes: PositiveInt = 2**32
    max_rows: PositiveInt = 5_000_000
    max_columns: PositiveInt = 5000
    max_levels: PositiveInt = 100
    max_visits: PositiveInt = 200
    read_seconds: PositiveFloat = 300
    read_memory_bytes: PositiveInt = 2**33
    concurrent_reads: PositiveInt = 2

    @field_validator("data_dir")
    @classmethod
    def _absolute(cls, folder: Path) -> Path:
        return folder.expanduser().resolve()

    @property
    def database(self) -> str:
        url = self.database_url or f"sqlite:///{self.data_dir / 'registry.db'}"
        scheme, _, rest = url.partition("://")
        return f"postgresql+psycopg://{rest}" if scheme in ("postgres", "postgresql") else url

    @property
    def broker(self) -> str:
        return self.broker_url or f"sqla+sqlite:///{self.data_dir / 'broker.db'}"
