"""Who the present request is from, for whatever it goes on to create."""

from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cohortsmith.registry.schema import JobRow


class Role(StrEnum):
    CURATOR = "curator"
    READER = "reader"
    GUEST = "guest"


@dataclass(frozen=True)
class Caller:
    """`key` is a key's id, or None on a server without keys. A proxy vouches for `person`."""

    key: str | None
    role: Role
    request_id: str
    person: str | None = None

    def sign(self, job: "JobRow") -> None:
        job.key, job.request_id, job.person = self.key, self.request_id, self.person


# None outside a request: in a worker, say.
current_caller: ContextVar[Caller | None] = ContextVar("caller", default=None)
