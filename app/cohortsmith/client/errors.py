"""What the client raises."""

from collections.abc import Iterable

from cohortsmith.client.records import Job
from cohortsmith.errors import Fault


class ClientError(Exception):
    """`code` is stable, `detail` names the cause and the cure, and `errors` lists each fault."""

    def __init__(self, code: str, detail: str, errors: Iterable[Fault] = ()) -> None:
        super().__init__(detail)
        self.code, self.detail, self.errors = code, detail, list(errors)

    def __reduce__(self) -> tuple[object, ...]:
        # The default calls __init__ with the message alone, which hangs a process pool.
        return BaseException.__new__, (type(self), *self.args), vars(self)


class ApiError(ClientError):
    """The server refused the request, or failed at it."""

    def __init__(
        self, code: str, detail: str, errors: Iterable[Fault], status: int, request_id: str | None
    ) -> None:
        super().__init__(code, detail, errors)
        self.status, self.request_id = status, request_id


class JobFailedError(ClientError):
    """A job failed or was cancelled."""

    def __init__(self, job: Job) -> None:
        if job.error:
            super().__init__(job.error.code, job.error.detail, job.error.errors)
        else:
            super().__init__(job.state, f"The job {job.id} was {job.state}.")
        self.job = job


class WaitTimeoutError(ClientError):
    """The wait is over, but the job goes on."""

    def __init__(self, job: Job) -> None:
        super().__init__("wait_timeout", f"The job {job.id} is still {job.state}, and goes on.")
        self.job = job


class UnreachableError(ClientError):
    """No answer came."""


class IncompleteError(ClientError):
    """An answer stopped before its end."""

    def __init__(self) -> None:
        super().__init__(
            "incomplete_response",
            "The server's answer was cut off, so what came is not all of it. Ask again.",
        )
