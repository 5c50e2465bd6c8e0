"""The server that `--influx` names: its address, its credentials, and HTTP requests to it."""

import asyncio
import base64
import json
import ssl
import threading
from concurrent.futures import Future
from contextlib import closing, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from anyk.common.errors import AnykError, InputError
from anyk.common.limits import MIB
from anyk.common.tables.text import read_text

_DATABASE = "anyk"
_V1, _V2, _V3 = "/write", "/api/v2/write", "/api/v3/write_lp"
# The parameters that say where lines go. Any other may be a secret.
_PLACES = "db", "rp", "org", "orgID", "bucket"
_TIMEOUT_S = 30.0
_ANSWER_BYTES = 32 * MIB
_MESSAGE_CHARACTERS = 300
_BAD_URL = (
    "--influx takes a URL such as http://127.0.0.1:8086/write?db=anyk; "
    "in a password, write / ? # as %2F %3F %23"
)


class OutageError(AnykError):
    """The server takes nothing for now, and no line is to blame."""

    def __init__(self, message: str, retry_after_s: float = 0) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class Answer(NamedTuple):
    """An HTTP response. `message` is short, and free of credentials."""

    status: int
    body: bytes
    message: str
    retry_after_s: int

    def as_outage(self) -> OutageError:
        is_denied = self.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
        remedy = "; check the password or token" * is_denied
        return OutageError(f"it answers {self.status}, {self.message}{remedy}", self.retry_after_s)


class Server:
    """Invariant: no credential is in `name`, in an answer's message or in an error.

    It is made at start-up, so that a bad URL or token stops the program there. It uses no proxy
    and follows no redirect, so credentials go only to the host that was named.
    """

    def __init__(self, url: str, token_file: Path | None = None) -> None:
        # Why it takes no readings for now, if so.
        self.trouble: str | None = "it has not answered yet"
        try:
            parts = urlsplit(url)
            self._host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            raise InputError(_BAD_URL) from None
        query = dict(parse_qsl(parts.query, keep_blank_values=True))
        # An @ out of place is the end of a password, part of which has been taken for the host.
        is_torn = parts.fragment or "@" in parts.path + "".join(query)
        if parts.scheme not in ("http", "https") or not self._host or " " in self._host or is_torn:
            raise InputError(_BAD_URL)
        self._tls = ssl.create_default_context() if parts.scheme == "https" else None
        self._port = port or (443 if self._tls else 80)
        user = query.pop("u", unquote(parts.username or ""))
        password = query.pop("p", unquote(parts.password or ""))
        self._authorize(user, password, _read_token(token_file) if token_file else "")

        path = quote(parts.path.rstrip("/"), safe="/%")
        endings = (each for each in (_V3, _V2, _V1) if path.endswith(each))
        self._endpoint = next(endings, _V2 if "bucket" in query else _V1)
        self._root = path.removesuffix(self._endpoint)
        place = "bucket" if self._endpoint == _V2 else "db"
        query[place] = query.get(place) or _DATABASE
        # Lines are in nanoseconds, which is the default but for the one that would guess.
        query.pop("precision", None)
        self._query = query | ({"precision": "nanosecond"} if self._endpoint == _V3 else {})
        self.database = query.get("db")
        host = f"[{self._host}]" if ":" in self._host else self._host
        where = urlencode({key: query[key] for key in _PLACES if key in query})
        self.name = f"{parts.scheme}://{host}:{self._port}{self._root}{self._endpoint}?{where}"

    async def write(self, lines: bytes) -> Answer:
        path = f"{self._endpoint}?{urlencode(self._query)}"
        return await self._request("POST", path, lines, "text/plain; charset=utf-8")

    async def get(self, path: str) -> Answer:
        return await self._request("GET", path, None, "text/plain")

    async def post(self, path: str, form: list[tuple[str, str]]) -> Answer:
        body = urlencode(form).encode()
        return await self._request("POST", path, body, "application/x-www-form-urlencoded")

    def _authorize(self, user: str, password: str, token: str) -> None:
        """With a user and no password, the token is that user's password."""
        if password and token:
            raise InputError("give a password in --influx or --influx-token-file, but not both")
        scheme, proof = "Token", token
        if user or password:
            login = f"{user}:{password or token}".encode(errors="surrogateescape")
            scheme, proof = "Basic", base64.b64encode(login).decode()
        elif not token.isascii():
            raise InputError("a token is ASCII; for a password, name its user in --influx")
        self._headers = {"Authorization": f"{scheme} {proof}"} if proof else {}
        self._secrets = [each for each in (proof, password, token) if each]

    async def _request(self, method: str, path: str, body: bytes | None, kind: str) -> Answer:
        answer = Future[Answer]()

        def run() -> None:
            if answer.set_running_or_notify_cancel():
                try:
                    answer.set_result(self._exchange(method, path, body, kind))
                except Exception as error:
                    answer.set_exception(error)

        # Not the loop's executor, for which a silent server would hold up the exit.
        threading.Thread(target=run, daemon=True).start()
        try:
            return await asyncio.wrap_future(answer)
        except (OSError, HTTPException) as error:
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise OutageError(f"no answer: {self._fit_to_show(cause)}") from None

    def _exchange(self, method: str, path: str, body: bytes | None, kind: str) -> Answer:
        connection = (
            HTTPSConnection(self._host, self._port, timeout=_TIMEOUT_S, context=self._tls)
            if self._tls
            else HTTPConnection(self._host, self._port, timeout=_TIMEOUT_S)
        )
        with closing(connection):
            headers = {"Content-Type": kind, **self._headers}
            # A server may refuse a large body and close before it has all been sent.
            with suppress(BrokenPipeError, ConnectionResetError):
                connection.request(method, self._root + path, body, headers)
            response = connection.getresponse()
            content = response.read(_ANSWER_BYTES)
        wait = response.headers.get("Retry-After", "")
        message = self._fit_to_show(_message_in(content[:MIB]) or response.reason)
        return Answer(response.status, content, message, int(wait[:9]) if wait.isdecimal() else 0)

    def _fit_to_show(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        text = " ".join(text.split())[:_MESSAGE_CHARACTERS]
        return "".join(each if each.isprintable() else "?" for each in text)


def _read_token(file: Path) -> str:
    token = read_text(file).strip()
    if not token or not token.isprintable():
        raise InputError(f"{file} must have the token alone, on one line")
    return token


def _message_in(body: bytes) -> str:
    text = body.decode(errors="replace").strip()
    with suppress(ValueError, RecursionError, AttributeError):
        record = json.loads(text)
        return str(record.get("error") or record.get("message") or text)
    return "a web page" if text.startswith("<") else text
