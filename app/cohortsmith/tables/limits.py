"""How large a file may be, and the refusals that say so."""

import errno

from pydantic import BaseModel

from cohortsmith.errors import InvalidError, UnavailableError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_BYTES_A_CELL = 8


class Limits(BaseModel, frozen=True, from_attributes=True):
    """The settings of the same names."""

    max_expanded_bytes: int
    max_rows: int
    max_columns: int
    max_levels: int
    read_seconds: float
    read_memory_bytes: int

    def check_shape(self, rows: int, columns: int) -> None:
        """`rows` may be those seen so far."""
        if columns > self.max_columns:
            raise over_limit(
                f"The file has {columns:,} columns; the limit is {self.max_columns:,}. Drop some",
                "max_columns",
            )
        if rows > self.max_rows:
            raise over_limit(
                f"The file has more than {self.max_rows:,} rows, the limit. Upload fewer",
                "max_rows",
            )
        self.check_expanded(rows * columns * _BYTES_A_CELL)

    def check_expanded(self, size: int) -> None:
        if size > self.max_expanded_bytes:
            raise over_limit(
                f"The file expands to more than {self.max_expanded_bytes:,} bytes, the limit. "
                "Drop some columns or rows",
                "max_expanded_bytes",
            )


def over_limit(cause_and_cure: str, setting: str) -> InvalidError:
    message = f"{cause_and_cure}, or raise COHORTSMITH_{setting.upper()}."
    return InvalidError.at("limit_exceeded", ["file"], message)


def no_room() -> UnavailableError:
    return UnavailableError(
        "no_temporary_space",
        "The server cannot write to its temporary folder. Make room there, or set TMPDIR.",
    )
