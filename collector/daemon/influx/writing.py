"""Writes lines to a server, and tells a line that it refuses from an outage."""

import json
import re
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

from anyk.collector.daemon.influx.server import Answer, OutageError, Server
from anyk.collector.export.line_protocol import Point

_FOR_GOOD = HTTPStatus.REQUEST_ENTITY_TOO_LARGE, HTTPStatus.UNPROCESSABLE_ENTITY
_ABOUT_LINES = re.compile(b"partial write|unable to parse|field type conflict|parsing failed")
_TOO_OLD = re.compile(rb"beyond retention policy dropped=(\d+)")


class Refusal(NamedTuple):
    """Points that the server will not take, and why."""

    points: list[Point]
    cause: str


async def prepare(server: Server) -> bool:
    """Tries the credentials with an empty write. Returns whether it had to create the database."""
    answer = await server.write(b"")
    if answer.status == HTTPStatus.NOT_FOUND and b"database not found" in answer.body:
        await _create_database(server)
        return True
    # Some versions take an empty write for a mistake.
    if not _is_taken(answer) and answer.status != HTTPStatus.BAD_REQUEST:
        raise answer.as_outage()
    return False


async def write(server: Server, points: list[Point]) -> list[Refusal]:
    """Settles each point, or raises OutageError.

    It halves a refused request until the lines at fault are alone. InfluxDB may have stored the
    others already, and overwrites them with the same.
    """
    if not points or _is_taken(answer := await server.write(b"".join(map(Point.line, points)))):
        return []
    if not await _is_about_lines(server, answer):
        raise answer.as_outage()
    too_old = _TOO_OLD.search(answer.body)
    if len(points) == 1 or (too_old and int(too_old[1]) == len(points)):
        return [Refusal(points, answer.message)]
    half = len(points) // 2
    return await write(server, points[:half]) + await write(server, points[half:])


def _is_taken(answer: Answer) -> bool:
    """A page of text with 200 comes from some other web server, such as Grafana's."""
    return answer.status // 100 == 2 and not answer.body.strip()


async def _is_about_lines(server: Server, answer: Answer) -> bool:
    """400 may also be about the request, and skipping would then lose every reading."""
    if answer.status != HTTPStatus.BAD_REQUEST:
        return answer.status in _FOR_GOOD
    return bool(_ABOUT_LINES.search(answer.body)) or _is_taken(await server.write(b""))


async def _create_database(server: Server) -> None:
    name = (server.database or "").replace("\\", r"\\").replace('"', r"\"")
    answer = await server.post("/query", [("q", f'CREATE DATABASE "{name}"')])
    with suppress(ValueError, LookupError, TypeError):
        if "error" not in json.loads(answer.body)["results"][0]:
            return
    raise OutageError(
        f'it lacks the database "{name}", and does not let this user create it '
        f"({answer.message}); create it there"
    )
