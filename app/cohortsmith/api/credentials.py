"""What a request's headers say of who sent it."""

import ipaddress

from starlette.datastructures import Headers
from starlette.types import Scope

from cohortsmith.errors import InvalidError
from cohortsmith.settings import Settings
from cohortsmith.spec.base import KEY_HEADER

_LONGEST_PERSON = 320  # as an e-mail address may be


def key_in(headers: Headers) -> str:
    """The second header comes first, since a single sign-on proxy may have written the other."""
    scheme, _, bearer = headers.get("authorization", "").partition(" ")
    return (headers.get(KEY_HEADER) or (bearer if scheme.lower() == "bearer" else "")).strip()


def person_in(scope: Scope, settings: Settings) -> str | None:
    """Whom a trusted proxy has signed in. From anyone else, the header is ignored."""
    if settings.person_header is None or not _is_trusted(scope, settings):
        return None
    first, *others = Headers(scope=scope).getlist(settings.person_header) or [""]
    person = _as_utf8(first).strip()
    if others or len(person) > _LONGEST_PERSON or any(letter < " " for letter in person):
        raise InvalidError.at(
            "invalid_person",
            ["header", settings.person_header],
            f"{settings.person_header} must come once, as one line of at most {_LONGEST_PERSON} "
            "characters. Have the proxy replace the header, and not add to it.",
        )
    return person or None


def _is_trusted(scope: Scope, settings: Settings) -> bool:
    """By the connection's own address. Whoever sends a request can write X-Forwarded-For."""
    if not scope.get("client"):
        return False
    peer = ipaddress.ip_address(scope["client"][0])
    peer = getattr(peer, "ipv4_mapped", None) or peer
    return any(peer in network for network in settings.trusted_proxies)


def _as_utf8(latin: str) -> str:
    try:
        return latin.encode("latin-1").decode()
    except UnicodeDecodeError:
        return latin
