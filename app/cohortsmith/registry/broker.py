"""The broker only wakes workers: a message is a job's id, and may be lost or repeated."""

import logging
import ssl
from queue import Empty
from typing import Any
from urllib.parse import parse_qsl, urlencode

from celery import Celery
from kombu.transport.sqlalchemy import Channel, Transport
from sqlalchemy import text

from cohortsmith.errors import UnavailableError
from cohortsmith.registry.queues import QUEUES
from cohortsmith.settings import Queue, Settings

RUN_JOB = "cohortsmith.run_job"
_TIMEOUT_SECONDS = 2
# Without these, a connection that a firewall or a failover has silenced hangs for good.
_REDIS_TIMEOUTS = {
    "socket_timeout": _TIMEOUT_SECONDS,
    "socket_connect_timeout": _TIMEOUT_SECONDS,
    "socket_keepalive": True,
    "health_check_interval": 5,  # a worker's wait for a message is given up after about this long
}
_ANY_MESSAGE = text("SELECT 1 FROM kombu_message WHERE visible LIMIT 1")

log = logging.getLogger(__name__)


class _PeekingChannel(Channel):
    """Kombu locks its tables to look at each queue, which keeps an idle worker busy."""

    def _get(self, queue: str, timeout: float | None = None) -> Any:
        with self.session.bind.connect() as connection:
            if not connection.scalar(_ANY_MESSAGE):
                raise Empty
        return super()._get(queue)  # type: ignore[no-untyped-call]


# The transport hands its options to create_engine, so these cannot be given there.
Transport.polling_interval, Transport.Channel = 0.1, _PeekingChannel


class Broker:
    def __init__(self, settings: Settings, installation: str) -> None:
        self._is_sql = settings.broker.startswith("sqla")
        self._url, self._installation = _verifying(settings.broker), installation
        self.celery = Celery("cohortsmith", set_as_current=False)
        self.celery.conf.update(
            broker_url=self._url,
            broker_read_url=self._url,
            broker_write_url=self._url,
            broker_connection_timeout=_TIMEOUT_SECONDS,
            broker_connection_retry_on_startup=True,
            broker_connection_max_retries=None,
            broker_transport_options=_REDIS_TIMEOUTS if self._url.startswith("redis") else {},
            task_default_queue=self.queue_name("fits"),
            task_ignore_result=True,
            task_acks_late=False,
            accept_content=["json"],
            worker_enable_remote_control=False,
            worker_prefetch_multiplier=0,  # no limit: a message is dealt with at once
            worker_enable_prefetch_count_reduction=False,
            worker_cancel_long_running_tasks_on_connection_loss=False,
        )

    def queue_name(self, queue: Queue) -> str:
        return f"cohortsmith.{self._installation}.{queue}"

    def publish(self, job_id: str, queue: Queue) -> bool:
        """False on failure; a worker's sweep will find the job."""
        try:
            with self._connect() as connection:
                self.celery.send_task(
                    RUN_JOB,
                    [job_id, queue],
                    queue=self.queue_name(queue),
                    connection=connection,
                    retry=False,
                )
        except Exception as error:
            log.warning(
                "could not publish", extra={"job_id": job_id, "error": type(error).__name__}
            )
            return False
        return True

    def declare(self) -> None:
        """Makes the queues if need be, and raises if the broker does not answer."""
        try:
            with self._connect() as connection:
                for name in map(self.queue_name, QUEUES):
                    self.celery.amqp.queues[name](connection.default_channel).declare()
        except Exception as error:
            if (reason := _distrust(error)) is None:
                raise
            raise UnavailableError(
                "broker_not_trusted",
                f"The broker's certificate is not trusted ({reason}). Add ?ssl_ca_certs=FILE to "
                "COHORTSMITH_BROKER_URL, or ?ssl_cert_reqs=none to accept any.",
            ) from None

    def prepare(self) -> None:
        """Declares the queues at a start, which goes on whether or not the broker answers."""
        try:
            self.declare()
        except Exception as error:
            cause = error.detail if isinstance(error, UnavailableError) else type(error).__name__
            log.warning("jobs will start late without the broker", extra={"error": cause})

    def forget_consumed(self) -> None:
        """The SQL transport keeps every message that it has delivered."""
        if self._is_sql:
            with self._connect() as connection, connection.default_channel.session as session:
                session.execute(text("DELETE FROM kombu_message WHERE NOT visible"))
                session.commit()

    def disconnect(self) -> None:
        """Only the SQL transport keeps connections, in an engine for each URL."""
        for engine, _ in Transport.Channel._engines.values():
            engine.dispose()

    def _connect(self) -> Any:
        return self.celery.connection_for_write(transport_options={"max_retries": 0})


def _verifying(url: str) -> str:
    """Left to itself, kombu accepts any certificate of a `rediss://` server."""
    if not url.lower().startswith("rediss://"):
        return url
    address, _, query = url.partition("?")
    options = {"ssl_cert_reqs": "required"} | dict(parse_qsl(query))
    verifies = not options["ssl_cert_reqs"].lower().endswith("none")
    return f"{address}?{urlencode({'ssl_check_hostname': verifies} | options)}"


def _distrust(error: BaseException | None) -> str | None:
    """Why a certificate was refused, if that lies behind the error."""
    while error is not None and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return None if error is None else error.verify_message.rstrip(".")
