"""Serves the page and its API over HTTP."""

import asyncio
import json
import logging
import mimetypes
import socket
from collections.abc import Sequence
from contextlib import AsyncExitStack
from functools import partial
from importlib.resources import files
from typing import NoReturn

from aiohttp import web

from anyk.collector.daemon.follow import Follower
from anyk.collector.dashboard import guard
from anyk.collector.dashboard.api import Api, ForbiddenError, Handler
from anyk.collector.dashboard.browser import open_page
from anyk.collector.dashboard.settings import USUAL_PORT, Settings, address_file
from anyk.common.atomic_write import write_file
from anyk.common.config.schema import split_address
from anyk.common.errors import AnykError, InputError
from anyk.common.limits import MIB
from anyk.common.net.lookup import locate
from anyk.common.net.mesh import Mesh

log = logging.getLogger(__name__)

_REQUEST_BYTES = MIB


async def serve_dashboard(
    mesh: Mesh, via: Sequence[str], follower: Follower, settings: Settings
) -> NoReturn:
    archive, api = follower.archive.path, Api(mesh, via, follower, settings)
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(_listen(settings.address))
        host, port = listener.getsockname()[:2]
        token_file = settings.token_file
        if token_file is None and not guard.is_loopback(host):
            token_file = archive.with_name("dashboard.token")
        token = guard.read_token(token_file) if token_file else None
        stack.push_async_callback(api.close)
        # aiohttp would inflate a request's body before anyone has checked who sends it.
        runner = web.AppRunner(
            _application(api, token), access_log=None, shutdown_timeout=1, auto_decompress=False
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.SockSite(runner, listener).start()

        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        if listener.family == socket.AF_INET6 and (zone := listener.getsockname()[3]):
            host += f"%25{socket.if_indextoname(zone)}"
        url = f"http://{f'[{host}]' if ':' in host else host}:{port}/"
        write_file(address_file(archive), url + "\n")
        stack.callback(address_file(archive).unlink, missing_ok=True)
        hint = f", and its token is in {token_file}" if token_file else ""
        log.info("the dashboard is at %s%s", url, hint, extra={"event": "dashboard"})
        if settings.opens_browser:
            await asyncio.to_thread(open_page, url)
        await api.poller.run()


def _listen(address: str | None) -> socket.socket:
    host, port = split_address(address) if address else ("127.0.0.1", USUAL_PORT)
    try:
        location = locate(host)
        return socket.create_server(location.with_port(port), family=location.family)
    except OSError as error:
        if address:
            raise AnykError(f"cannot serve the dashboard on {address}: {error.strerror}") from None
        return socket.create_server((host, 0))


def _application(api: Api, token: str | None) -> web.Application:
    application = web.Application(client_max_size=_REQUEST_BYTES)
    application.on_response_prepare.append(_add_headers)
    for (method, name), handler in api.routes.items():
        application.router.add_route(method, f"/api/{name}", partial(_answer, handler, token))
    application.router.add_route("*", "/api/{name:.*}", partial(_no_such_route, api))
    for file in (files(__package__) / "page").iterdir():
        kind = (
            "text/javascript" if file.name.endswith(".js") else mimetypes.guess_type(file.name)[0]
        )
        path = "/" if file.name == "index.html" else f"/{file.name}"
        application.router.add_get(path, partial(_asset, file.read_bytes(), kind))
    return application


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(guard.HEADERS)


async def _no_such_route(api: Api, request: web.Request) -> web.Response:
    methods = [method for method, name in api.routes if name == request.match_info["name"]]
    if not methods:
        return _refusal(404, "there is no such route")
    refusal = _refusal(405, f"this route takes {' or '.join(methods)}")
    refusal.headers["Allow"] = ", ".join(methods)
    return refusal


async def _asset(content: bytes, kind: str | None, _: web.Request) -> web.Response:
    return web.Response(body=content, content_type=kind, charset="utf-8")


async def _answer(handler: Handler, token: str | None, request: web.Request) -> web.Response:
    headers = request.headers
    if token and not guard.has_token(headers.get("Authorization", ""), token):
        return _refusal(401, "this needs the dashboard's token")
    if not token and not guard.is_own_page(headers.get("Host", ""), headers.get("Origin")):
        return _refusal(403, "without a token, only the dashboard's own page on loopback may ask")
    # A form cannot send this type, and a script on another site must ask first, and is refused.
    if request.method == "POST" and request.content_type != "application/json":
        return _refusal(415, "send Content-Type: application/json")
    try:
        fields = await _body(request) if request.method == "POST" else dict(request.query)
        return web.json_response(await handler(fields))
    except ForbiddenError as error:
        return _refusal(403, str(error))
    except AnykError as error:
        return _refusal(400 if isinstance(error, InputError) else 503, str(error))


async def _body(request: web.Request) -> dict[str, object]:
    try:
        fields = json.loads(await request.read() or "{}")
    except web.HTTPRequestEntityTooLarge:
        raise InputError(f"a request has at most {_REQUEST_BYTES:,} bytes") from None
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise InputError("the body must be a JSON object")
    return fields


def _refusal(status: int, reason: str) -> web.Response:
    return web.json_response({"error": reason}, status=status)
