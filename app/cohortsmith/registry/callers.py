"""Who the present request is from, for whatever it goes on to create."""

from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum


class Role(StrEnum):
    CURATOR = "curator"
    READER = "reader"
    GUEST = "guest"


@dataclass(frozen=True)
class Caller:
    """`key` is a key's id, or None on a server without keys."""

    key: str | None
    role: Role
    request_id: str


# None outside a request: in a worker, say.
current_caller: ContextVar[Caller | None] = ContextVar("caller", default=None)
