"""Settings, read from COHORTSMITH_* environment variables."""

import os
import re
from collections.abc import Callable
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import parse_qsl

from pydantic import (
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationInfo,
    field_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

# What an operator may give a worker. One that serves `short` serves `reports` too.
ChosenQueue = Literal["fits", "short"]
Queue = Literal["fits", "short", "reports"]

_HOST = r"[a-z0-9._-]+|\[[0-9a-f:]+\]"
_OWN_PATHS = ("v1", "console", "docs", "openapi.json", "healthz", "readyz", "metrics")
_VERIFICATIONS = "required|optional|none|CERT_(REQUIRED|OPTIONAL|NONE)"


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
    automatic_reports: bool = True
    automatic_effects: bool = True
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
    worker_queues: Annotated[tuple[ChosenQueue, ...], NoDecode] = Field(
        ("fits", "short"), min_length=1
    )
    short_concurrency: PositiveInt = 1
    report_concurrency: PositiveInt = 1
    fit_seconds: PositiveFloat = 6 * 3600
    short_job_seconds: PositiveFloat = 3600
    shutdown_seconds: NonNegativeInt = 3
    max_queued_jobs: PositiveInt = 100
    max_subjects: PositiveInt = 10**10
    max_file_cells: PositiveInt = 10_000_000
    api_processes: PositiveInt | None = None
    max_streams: PositiveInt | None = None
    max_queued_requests: NonNegativeInt = 500
    queue_seconds: PositiveFloat = 20
    compute_threads: PositiveInt = 3
    max_waits: PositiveInt = 200
    stream_idle_seconds: PositiveFloat = 300
    model_cache_bytes: PositiveInt = 2**28
    allowed_hosts: Annotated[tuple[str, ...], NoDecode] = ()
    cors_origins: Annotated[tuple[str, ...], NoDecode] = ()
    path_prefix: str = ""
    trusted_proxies: Annotated[tuple[IPv4Network | IPv6Network, ...], NoDecode] = ()
    person_header: str | None = None
    metrics_key: SecretStr | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"

    @field_validator("data_dir")
    @classmethod
    def _absolute(cls, folder: Path) -> Path:
        return folder.expanduser().resolve()

    @field_validator(
        "worker_queues", "allowed_hosts", "cors_origins", "trusted_proxies", mode="before"
    )
    @classmethod
    def _split(cls, value: object) -> object:
        return value.lower().replace(",", " ").split() if isinstance(value, str) else value

    @field_validator("allowed_hosts")
    @classmethod
    def _bare_hosts(cls, hosts: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(_HOST, host) for host in hosts):
            raise ValueError("List host names without a scheme, a port or a wildcard")
        return tuple(host.strip("[]") for host in hosts)

    @field_validator("cors_origins")
    @classmethod
    def _whole_origins(cls, origins: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(rf"https?://({_HOST})(:\d+)?/?", origin) for origin in origins):
            raise ValueError("Name each origin as https://HOST or https://HOST:PORT, with no *")
        # As browsers write them.
        return tuple(
            re.sub(r"^(https:.*):443$|^(http:.*):80$", r"\1\2", o.rstrip("/")) for o in origins
        )

    @field_validator("path_prefix")
    @classmethod
    def _plain_prefix(cls, prefix: str) -> str:
        parts = prefix.strip("/").split("/") if prefix.strip("/") else []
        if not all(re.fullmatch(r"[A-Za-z0-9_~-][A-Za-z0-9._~-]*", part) for part in parts):
            raise ValueError("Give a path such as /apps/trials, of letters, digits and . _ ~ -")
        if parts and parts[0] in _OWN_PATHS:
            raise ValueError(f"The server has a path /{parts[0]} of its own. Begin with another")
        return "".join(f"/{part}" for part in parts)

    @field_validator("trusted_proxies", mode="wrap")
    @classmethod
    def _networks(cls, value: object, read: Callable[[object], object]) -> object:
        try:
            return read(value)
        except ValueError:
            raise ValueError(
                "List addresses or networks, such as 127.0.0.1 or 10.1.0.0/16"
            ) from None

    @field_validator("person_header")
    @classmethod
    def _set_by_a_proxy(cls, name: str | None, others: ValidationInfo) -> str | None:
        if name is None:
            return None
        if not re.fullmatch(r"[A-Za-z0-9_-]+", name):
            raise ValueError("Give a header's name, such as X-Forwarded-User")
        if re.search("authorization|cookie|api-key", name.lower()):
            raise ValueError("That header holds a secret, which the audit must not record")
        if others.data.get("trusted_proxies") == ():
            raise ValueError("Say in COHORTSMITH_TRUSTED_PROXIES who may set it")
        return name

    @field_validator("metrics_key")
    @classmethod
    def _hard_to_guess(cls, key: SecretStr | None) -> SecretStr | None:
        if key and not re.fullmatch(r"[!-~]{16,}", key.get_secret_value()):
            raise ValueError("Give 16 or more characters, as `openssl rand -hex 24` does")
        return key

    @field_validator("storage_url")
    @classmethod
    def _lasting_storage(cls, url: str | None) -> str | None:
        if url and "://" in url and not re.match(r"(file|s3|gs|az)://.", url):
            raise ValueError("Give a folder, or a URL such as s3://BUCKET/PREFIX")
        return url

    @field_validator("broker_url")
    @classmethod
    def _usable_tls(cls, url: str | None) -> str | None:
        """The broker's library would fail on these only when it connects, and without the cause."""
        options = dict(parse_qsl((url or "").partition("?")[2]))
        if not re.fullmatch(_VERIFICATIONS, options.get("ssl_cert_reqs", "required")):
            raise ValueError("ssl_cert_reqs must be required or none")
        for name in options.keys() & {"ssl_ca_certs", "ssl_certfile", "ssl_keyfile"}:
            if not os.access(options[name], os.R_OK):
                raise ValueError(f"{name} names a file that cannot be read")
        return url

    @property
    def slots(self) -> dict[Queue, int]:
        """How many jobs a worker runs at once, from each queue that it serves."""
        slots: dict[Queue, int] = {}
        if "fits" in self.worker_queues:
            slots["fits"] = self.worker_concurrency
        if "short" in self.worker_queues:
            slots |= {"short": self.short_concurrency, "reports": self.report_concurrency}
        return slots

    @property
    def heartbeat_seconds(self) -> float:
        return self.lease_seconds / 6

    @property
    def database(self) -> str:
        url = self.database_url or f"sqlite:///{self.data_dir / 'registry.db'}"
        scheme, _, rest = url.partition("://")
        return f"postgresql+psycopg://{rest}" if scheme in ("postgres", "postgresql") else url

    @property
    def broker(self) -> str:
        return self.broker_url or f"sqla+sqlite:///{self.data_dir / 'broker.db'}"
