"""Synthetic trial data whose reported effects are true of its rows."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cohortsmith.client import Client, ClientError

__all__ = ["Client", "ClientError", "__version__"]
__version__ = "0.2.0"


def __getattr__(name: str) -> Any:
    """The server's processes import this package too, and need no client."""
    if name in __all__:
        from cohortsmith import client

        return getattr(client, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
