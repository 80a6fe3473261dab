"""Errors and warnings that are meant for the user."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import ClassVar

from pydantic import BaseModel

Location = Sequence[str | int]


class Fault(BaseModel):
    """One thing wrong with a request, and where."""

    loc: list[str | int]
    msg: str


class Notice(BaseModel):
    """A warning: the work was done, but the user should know this."""

    code: str
    detail: str


class CohortsmithError(Exception):
    """`code` is stable; `detail` names the cause and the cure."""

    status: ClassVar[int] = 500

    def __init__(self, code: str, detail: str, errors: Iterable[Fault] = ()) -> None:
        super().__init__(detail)
        self.code, self.detail, self.errors = code, detail, list(errors)


class UnauthorizedError(CohortsmithError):
    status = 401


class ForbiddenError(CohortsmithError):
    status = 403


class NotFoundError(CohortsmithError):
    status = 404


class ConflictError(CohortsmithError):
    status = 409


class UnsupportedMediaError(CohortsmithError):
    status = 415


class InvalidError(CohortsmithError):
    status = 422

    @classmethod
    def at(cls, code: str, loc: Location, message: str) -> "InvalidError":
        return cls(code, message, [Fault(loc=list(loc), msg=message)])


class TooManyRequestsError(CohortsmithError):
    status = 429

    def __init__(self, code: str, detail: str, *, retry_after: int) -> None:
        super().__init__(code, detail)
        self.retry_after = retry_after


class UnavailableError(CohortsmithError):
    status = 503


class RefusalError(ValueError):
    """Why one value is unacceptable. Whoever knows where it came from adds the location."""


class Faults:
    """Gathers every fault of a request, so that they are reported at once."""

    def __init__(self, code: str) -> None:
        self._code = code
        self._found: list[Fault] = []

    def add(self, loc: Location, message: str) -> None:
        self._found.append(Fault(loc=list(loc), msg=message))

    @contextmanager
    def at(self, *loc: str | int) -> Iterator[None]:
        try:
            yield
        except RefusalError as refusal:
            self.add(loc, str(refusal))

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Takes in the faults of a part that raises its own."""
        try:
            yield
        except InvalidError as error:
            self._code = self._code if self._found else error.code
            self._found += error.errors

    def raise_any(self) -> None:
        if self._found:
            raise InvalidError(self._code, summarise(self._found), self._found)


def summarise(faults: Sequence[Fault]) -> str:
    shown = " ".join(fault.msg for fault in faults[:5])
    return shown if len(faults) <= 5 else f"{shown} ({len(faults) - 5} more are in `errors`.)"


def listing(items: Iterable[object], most: int = 12) -> str:
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def suggestion(wanted: str, choices: Iterable[str]) -> str:
    """A sentence that points to the nearest choice, or lists them."""
    by_fold = {choice.casefold(): choice for choice in choices}
    if near := get_close_matches(wanted.casefold()[:200], by_fold, n=1):
        return f"Did you mean {by_fold[near[0]]!r}?"
    return f"Choose from {listing(by_fold.values())}." if by_fold else "There are none."
