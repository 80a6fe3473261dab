"""What a portal may ask of its clients: headers, a private authority and a certificate."""

import os
import re
import ssl
from collections.abc import Mapping

import httpx

from cohortsmith.client.errors import ClientError
from cohortsmith.spec.base import KEY_HEADER

FilePath = str | os.PathLike[str]
Certificate = FilePath | tuple[FilePath, FilePath]

_NAME = r"[A-Za-z0-9!#$%&'*+.^_`|~-]+"


def headers_for(key: str, extra: Mapping[str, str] | None) -> httpx.Headers:
    """The key goes twice: a portal may need `Authorization`, and release 0.1.0 reads no other."""
    if key and not re.fullmatch(r"[!-~]+", key):
        raise ClientError("invalid_key", "The key has characters that no key has. Copy it anew.")
    headers = httpx.Headers({"Authorization": f"Bearer {key}", KEY_HEADER: key} if key else {})
    for name, value in (_from_environment() if extra is None else extra).items():
        # Neither is quoted, since a mistake may have put a secret in either.
        if not re.fullmatch(_NAME, name):
            raise ClientError("invalid_header", "A header's name has a space or another bad mark.")
        if not (isinstance(value, str) and re.fullmatch(r"[\t -~]*", value)):
            raise ClientError("invalid_header", f"The header {name} must be one line of ASCII.")
        headers[name] = value.strip()
    return headers


def _from_environment() -> dict[str, str]:
    lines = os.environ.get("COHORTSMITH_HEADERS", "").splitlines()
    parts = [line.strip().partition(":") for line in lines if line.strip()]
    if not all(colon for _, colon, _ in parts):
        raise ClientError("invalid_header", "Write each header as NAME: VALUE, one to a line.")
    return {name: value for name, _, value in parts}


def tls_for(ca: FilePath | None, cert: Certificate | None) -> ssl.SSLContext | bool:
    """`ca` takes the place of the public authorities, as curl's --cacert does."""
    ca = ca or os.environ.get("COHORTSMITH_CA")
    certificate, key = cert if isinstance(cert, tuple) else (cert, None)
    if certificate is None:
        certificate, key = (os.environ.get(f"COHORTSMITH_{n}") for n in ("CERT", "CERT_KEY"))
    if not (ca or certificate):
        return True
    try:
        context = ssl.create_default_context(cafile=ca) if ca else httpx.create_ssl_context()
    except OSError as error:
        raise _unusable("invalid_ca", f"{ca}", "a PEM file of certificates", error) from None
    if certificate:
        try:
            # Without a password, OpenSSL would stop to ask the terminal for one.
            context.load_cert_chain(certificate, key or None, password="")
        except OSError as error:
            files = f"{certificate} with {key}" if key else f"{certificate}"
            wanted = "a PEM certificate and its unencrypted key"
            raise _unusable("invalid_cert", files, wanted, error) from None
    return context


def _unusable(code: str, files: str, wanted: str, error: OSError) -> ClientError:
    cause = "" if isinstance(error, ssl.SSLError) else f" ({error.strerror})"
    return ClientError(code, f"Cannot read {files} as {wanted}{cause}.")
