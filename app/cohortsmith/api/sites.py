"""Which host names the server answers to, and which web pages may call it."""

import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers

from cohortsmith.errors import ForbiddenError
from cohortsmith.settings import Settings


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_host(headers: Headers, settings: Settings, *, keyed: bool) -> None:
    """A page can point its own name at this machine, and so pass for the same origin."""
    try:
        name = urlsplit(f"//{headers.get('host', '')}").hostname or ""
    except ValueError:
        name = ""
    if is_loopback(name):
        return
    if not keyed:
        raise ForbiddenError(
            "foreign_host",
            "A server without keys answers only to localhost. Use that address, or make a key.",
        )
    if settings.allowed_hosts and name not in settings.allowed_hosts:
        raise ForbiddenError(
            "foreign_host",
            "The server does not answer to this host name. Add it to COHORTSMITH_ALLOWED_HOSTS.",
        )


def check_origin(headers: Headers, settings: Settings) -> None:
    """Any web page can reach the server through its visitor's browser."""
    host, origin, site = (headers.get(name) for name in ("host", "origin", "sec-fetch-site"))
    if origin is None:
        # An image or a script sends no Origin. A link that the user follows is let in.
        embedded = headers.get("sec-fetch-dest", "document") != "document"
        allowed = not (site in ("cross-site", "same-site") and embedded)
    else:
        # No page can forge Sec-Fetch-Site, and it holds where a proxy has rewritten Host.
        own = site == "same-origin" or origin in (f"http://{host}", f"https://{host}")
        allowed = own or origin in settings.cors_origins
    if not allowed:
        raise ForbiddenError(
            "foreign_origin",
            "The server refuses requests from other sites' pages. To allow one, add its origin "
            "to COHORTSMITH_CORS_ORIGINS.",
        )
