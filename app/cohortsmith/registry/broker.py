"""The broker only wakes workers: a message is a job's id, and may be lost or repeated."""

import logging
from typing import Any

from celery import Celery
from kombu.transport.sqlalchemy import Transport
from sqlalchemy import text

from cohortsmith.registry.queues import QUEUES
from cohortsmith.settings import Queue, Settings

RUN_JOB = "cohortsmith.run_job"
_TIMEOUT_SECONDS = 2

log = logging.getLogger(__name__)

# The transport hands its options to create_engine, so this one cannot be given there.
Transport.polling_interval = 0.1


class Broker:
    def __init__(self, settings: Settings, installation: str) -> None:
        self._is_sql = settings.broker.startswith("sqla")
        self._is_redis = settings.broker.startswith("redis")
        self._url, self._installation = settings.broker, installation
        self.celery = Celery("cohortsmith", set_as_current=False)
        self.celery.conf.update(
            broker_url=self._url,
            broker_read_url=self._url,
            broker_write_url=self._url,
            broker_connection_timeout=_TIMEOUT_SECONDS,
            broker_connection_retry_on_startup=True,
            broker_connection_max_retries=None,
            broker_transport_options={"socket_keepalive": True} if self._is_redis else {},
            task_default_queue=self.queue_name("fits"),
            task_ignore_result=True,
            task_acks_late=False,
            accept_content=["json"],
            worker_enable_remote_control=False,
            worker_prefetch_multiplier=1,
            worker_enable_prefetch_count_reduction=False,
            worker_cancel_long_running_tasks_on_connection_loss=False,
            worker_disable_prefetch=self._is_redis,
        )

    def queue_name(self, queue: Queue) -> str:
        return f"cohortsmith.{self._installation}.{queue}"

    def publish(self, job_id: str, queue: Queue) -> bool:
        """False on failure; the sweeper will try again."""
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
        with self._connect() as connection:
            for name in map(self.queue_name, QUEUES):
                self.celery.amqp.queues[name](connection.default_channel).declare()

    def forget_consumed(self) -> None:
        """The SQL transport keeps every message that it has delivered."""
        if self._is_sql:
            with self._connect() as connection, connection.default_channel.session as session:
                session.execute(text("DELETE FROM kombu_message WHERE NOT visible"))
                session.commit()

    def _connect(self) -> Any:
        # Without these, a publish to a frozen Redis hangs.
        limits = {"socket_timeout": _TIMEOUT_SECONDS, "socket_connect_timeout": _TIMEOUT_SECONDS}
        return self.celery.connection_for_write(
            transport_options={"max_retries": 0} | (limits if self._is_redis else {})
        )
