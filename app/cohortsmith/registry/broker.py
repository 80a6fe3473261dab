"""The broker only wakes workers: a message is a job's id, and may be lost or repeated."""

import logging
from typing import Any

from celery import Celery
from kombu.transport.sqlalchemy import Transport
from sqlalchemy import text

from cohortsmith.settings import Settings

RUN_JOB = "cohortsmith.run_job"
_TIMEOUT_SECONDS = 2

log = logging.getLogger(__name__)

# The transport hands its options to create_engine, so this one cannot be given there.
Transport.polling_interval = 0.1


class Broker:
    def __init__(self, settings: Settings, installation: str) -> None:
        self._is_sql = settings.broker.startswith("sqla")
        self._is_redis = settings.broker.startswith("redis")
        self._url = settings.broker
        self.celery = Celery("cohortsmith", set_as_current=False)
        self.celery.conf.update(
            broker_url=self._url,
            broker_read_url=self._url,
            broker_write_url=self._url,
            broker_connection_timeout=_TIMEOUT_SECONDS,
            broker_connection_retry_on_startup=True,
            broker_connection_max_retries=None,
            task_default_queue=f"cohortsmith.{installation}.jobs",
            task_ignore_result=True,
            task_acks_late=False,
            accept_content=["json"],
            worker_enable_remote_control=False,
            worker_prefetch_multiplier=1,
            worker_disable_prefetch=self._is_redis,
        )

    def publish(self, job_id: str) -> bool:
        """False on failure; the sweeper will try again."""
        try:
            with self._connect() as connection:
                self.celery.send_task(RUN_JOB, [job_id], connection=connection, retry=False)
        except Exception as error:
            log.warning("could not publish %s: %s", job_id, type(error).__name__)
            return False
        return True

    def declare(self) -> None:
        """Makes the queue if need be, and raises if the broker does not answer."""
        with self._connect() as connection:
            self.celery.amqp.queues[self.celery.conf.task_default_queue](
                connection.default_channel
            ).declare()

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
