"""Access control for the API: a bearer token or, without one, same-origin loopback requests."""

import hmac
import ipaddress
import secrets
from pathlib import Path
from urllib.parse import urlsplit

from anyk.common.atomic_write import write_file
from anyk.common.errors import InputError
from anyk.common.tables.text import read_text

_LEAST_TOKEN_LENGTH = 16

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def read_token(path: Path) -> str:
    """Creates the file with a random token if it does not exist."""
    if not path.exists():
        write_file(path, secrets.token_urlsafe(24) + "\n", mode=0o600)
    token = read_text(path).strip()
    if len(token) < _LEAST_TOKEN_LENGTH or not (token.isascii() and token.isprintable()):
        raise InputError(
            f"{path} must hold one line of {_LEAST_TOKEN_LENGTH} or more ASCII characters; "
            "delete it to have one made"
        )
    return token


def has_token(authorization: str, token: str) -> bool:
    """The token is never a cookie, so cross-site requests cannot carry it."""
    given = authorization.encode(errors="replace")
    return hmac.compare_digest(given, f"Bearer {token}".encode())


def is_own_page(host: str, origin: str | None) -> bool:
    """Checks Host as well as Origin, since any site can point its name at loopback."""
    try:
        name = urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return False
    return is_loopback(name) and origin in (None, f"http://{host}")
