"""Requests to the server, repeated where that is safe."""

import json
import random
import ssl
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from typing import IO, Any, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel, ValidationError

from cohortsmith.client.errors import ApiError, ClientError, IncompleteError, UnreachableError
from cohortsmith.client.records import Problem

Answer = TypeVar("Answer", bound=BaseModel)

BUSY = (429, 502, 503, 504)
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout)
_LONGEST_PAUSE_SECONDS = 30


def path(*parts: str) -> str:
    """A name that would lead to another route is refused here, since the server cannot tell."""
    for part in parts:
        if part in ("", ".", "..") or "/" in part:
            raise ClientError("invalid_name", f"{part!r} cannot be a name or an id.")
    return "/v1/" + "/".join(quote(part, safe="@", errors="replace") for part in parts)


def stated(fields: Mapping[str, Any]) -> dict[str, Any]:
    """None leaves a field to the server's default."""
    return {name: value for name, value in fields.items() if value is not None}


class Transport:
    def __init__(
        self,
        url: str,
        headers: httpx.Headers,
        tls: ssl.SSLContext | bool,
        timeout: float | None,
        retries: int,
    ) -> None:
        address = _address(url)
        self.url, self.retries = str(address.copy_with(userinfo=b"")).rstrip("/"), retries
        self.http = httpx.Client(
            base_url=address,
            headers=headers,
            verify=tls,
            timeout=httpx.Timeout(timeout, connect=10),
            # A proxy named in the environment must not see what is meant for this machine.
            trust_env=address.host not in ("127.0.0.1", "::1", "localhost"),
        )

    def call(self, kind: type[Answer], method: str, route: str, **request: Any) -> Answer:
        return self.parse(kind, self.open(method, route, **request))

    def parse(self, kind: type[Answer], response: httpx.Response) -> Answer:
        try:
            return kind.model_validate_json(response.content)
        except ValidationError:
            raise self._stranger() from None

    def open(
        self,
        method: str,
        route: str,
        *,
        query: Mapping[str, Any] | None = None,
        body: Mapping[str, Any] | None = None,
        file: IO[bytes] | None = None,
        creates: bool = False,
        stream: bool = False,
    ) -> httpx.Response:
        """Every try of a request that `creates` has one Idempotency-Key, so one thing is made."""
        headers = {"Idempotency-Key": uuid.uuid4().hex} if creates else {}
        content: bytes | Iterator[bytes] | None = None
        if body is not None:
            headers["Content-Type"] = "application/json"
            content = json.dumps(stated(body), default=_plain).encode()
        tries = 0
        while True:
            if file is not None:
                headers["Content-Length"] = str(file.seek(0, 2))
                content = _from_start(file)
            request = self.http.build_request(
                method, route, params=stated(query or {}), content=content, headers=headers
            )
            last, asked = tries >= self.retries, ""
            # A deletion that did take hold would answer 404 the second time.
            repeatable = method != "DELETE"
            try:
                response = self.http.send(request, stream=stream)
                if response.is_success:
                    return response
                response.read()
            except httpx.RequestError as error:
                if "CERTIFICATE_VERIFY_FAILED" in str(error):
                    raise self._distrusted(error) from None
                if last or not (repeatable or isinstance(error, _NEVER_SENT)):
                    raise self._unreachable(error) from None
            else:
                status, asked = response.status_code, response.headers.get("retry-after", "")
                if last or status not in (BUSY if repeatable else (429,)):
                    raise self._refusal(response)
            pause(tries, int(asked) if asked.isdecimal() else 0)
            tries += 1

    def _unreachable(self, error: httpx.RequestError) -> UnreachableError:
        return UnreachableError(
            "server_unreachable",
            f"No answer from {self.url} ({str(error).rstrip('.') or type(error).__name__}). "
            "Check that `cohortsmith serve` is running, and that COHORTSMITH_URL names it.",
        )

    def _distrusted(self, error: httpx.RequestError) -> UnreachableError:
        reason = str(error).partition("verify failed: ")[2].partition(" (_ssl")[0].rstrip(".")
        return UnreachableError(
            "server_not_trusted",
            f"The certificate of {self.url} is not trusted ({reason}). If a private authority "
            "signed it, name that authority's file in COHORTSMITH_CA.",
        )

    def _refusal(self, response: httpx.Response) -> ApiError:
        try:
            problem = Problem.model_validate_json(response.content)
        except ValidationError:
            problem = Problem(
                code="unexpected_response",
                detail=f"{self.url} answered {response.status_code} {response.reason_phrase}, "
                "without an explanation. Check the address, and any proxy before the server. "
                "A portal may want COHORTSMITH_HEADERS or COHORTSMITH_CERT.",
            )
        request_id = response.headers.get("x-request-id")
        return ApiError(
            problem.code, problem.detail, problem.errors, response.status_code, request_id
        )

    def _stranger(self) -> ClientError:
        return ClientError(
            "unexpected_response",
            f"{self.url} does not answer as a cohortsmith server does. Check the address.",
        )

    def chunks(self, response: httpx.Response, ending: bytes) -> Iterator[bytes]:
        """A proxy can end a broken answer cleanly, so the format's own `ending` is required too."""
        tail = b""
        try:
            if "x-model" not in response.headers:
                raise self._stranger()
            for chunk in response.iter_bytes():
                tail = (tail + chunk[-8:])[-8:]
                yield chunk
        except httpx.RequestError:
            raise IncompleteError from None
        finally:
            response.close()
        if not tail.endswith(ending):
            raise IncompleteError


def pause(tries: int, at_least: float = 0) -> None:
    """Jitter keeps clients that were turned away together from coming back together."""
    seconds = max(at_least, 0.25 * 2 ** min(tries, 10)) * random.uniform(1, 1.25)
    time.sleep(min(seconds, _LONGEST_PAUSE_SECONDS))


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url)
        if address.scheme in ("http", "https") and address.host and (address.port or 0) < 2**16:
            return address
    except httpx.InvalidURL:
        pass
    raise ClientError("invalid_url", "Write the server's address as http://HOST:PORT.")


def _from_start(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    while chunk := file.read(2**18):
        yield chunk


def _plain(value: Any) -> Any:
    """Arguments often come out of a DataFrame, as NumPy's numbers and arrays."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable):
        return dict(value) if isinstance(value, Mapping) else list(value)
    raise TypeError(f"A {type(value).__name__} cannot be sent as JSON.")
