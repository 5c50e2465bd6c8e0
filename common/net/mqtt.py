"""Connecting to an MQTT broker, for nodes that listen and collectors that publish."""

import asyncio
import logging
import math
import random
import re
import ssl
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, NoReturn

import aiomqtt
import paho.mqtt.client as paho

from anyk.common.backoff import next_wait
from anyk.common.config.schema import Broker, split_address
from anyk.common.errors import InputError
from anyk.common.tables.text import read_text

log = logging.getLogger(__name__)

_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 15.0
_KEEPALIVE_S = 20

# paho also reports a closed socket as "unspecified".
_UNSPECIFIED, _SESSION_TAKEN_OVER = 0x80, 0x8E
# Between rivals, a connection lasts as long as the other waits, which must count as brief.
_RIVAL_RETRY_S, _BRIEF_S, _RIVAL_GONE_S = 4.0, 8.0, 30.0
# More in a row than someone who restarts a broker a few times would cause.
_BRIEF_CONNECTIONS = 5


class TakenOverError(aiomqtt.MqttError):
    """Another client with the same id has taken the session."""


class RivalDetector:
    """Tells from how connections end whether another client uses the same id.

    MQTT 5 has a reason code for that, but Mosquitto 2.0.11 only closes the socket.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._connected_at: float | None = None
        self._brief_connections = 0
        self._taken_at = -math.inf

    @property
    def has_rival(self) -> bool:
        return self._clock() - self._taken_at < _RIVAL_GONE_S

    def note_connected(self) -> None:
        self._connected_at = self._clock()

    def note_end(self, error: aiomqtt.MqttError) -> bool:
        """Notes how a connection, or an attempt at one, ended. True if a rival ended it."""
        now, began, self._connected_at = self._clock(), self._connected_at, None
        # aiomqtt gives a cause only if this side did not ask to disconnect.
        reason = error.__cause__.rc if isinstance(error.__cause__, aiomqtt.MqttCodeError) else None
        if began is None or reason not in (_UNSPECIFIED, _SESSION_TAKEN_OVER):
            self._brief_connections = 0
            return False
        self._brief_connections = self._brief_connections + 1 if now - began < _BRIEF_S else 0
        is_taken = (
            reason == _SESSION_TAKEN_OVER
            or self._brief_connections >= _BRIEF_CONNECTIONS
            or self.has_rival
        )
        if is_taken:
            self._taken_at = now
        return is_taken


class Connection:
    """A broker's address and credentials, and the loop that reconnects to it.

    It is made at start-up, so that a missing password or certificate file stops the program there.
    """

    def __init__(self, broker: Broker, folder: Path) -> None:
        self.address = broker.broker
        # Why it is not connected, or None while it is or a rival has the session.
        self.trouble: str | None = "it has not answered yet"
        self._broker = broker
        self._password = broker.password
        if broker.password_file:
            self._password = read_text(folder / broker.password_file).removesuffix("\n")
        self._tls = (
            _tls_context(broker, folder)
            if broker.tls or broker.ca_file or broker.cert_file
            else None
        )

    def client(self, **options: Any) -> aiomqtt.Client:
        return aiomqtt.Client(
            *split_address(self.address),
            username=self._broker.username,
            password=self._password,
            tls_context=self._tls,
            protocol=aiomqtt.ProtocolVersion.V5,
            keepalive=_KEEPALIVE_S,
            **options,
        )

    async def keep_up(self, session: Callable[[], Awaitable[None]]) -> NoReturn:
        """Runs sessions for ever. Each sets `trouble` to None once it works."""
        wait_s = _FIRST_RETRY_S
        while True:
            try:
                await session()
            except TakenOverError:
                # Long enough for the rival to store and acknowledge what it was sent.
                wait_s = _RIVAL_RETRY_S
            except aiomqtt.MqttError as error:
                cause = re.sub(r"^\[.*?\] ", "", str(error))
                if self.trouble is None:
                    wait_s = _FIRST_RETRY_S
                if cause != self.trouble:
                    event = {"event": "broker_lost"}
                    log.warning("MQTT broker %s: %s; retrying", self.address, cause, extra=event)
                self.trouble = cause
            await asyncio.sleep(wait_s * random.uniform(0.75, 1.25))
            wait_s = next_wait(wait_s, _LAST_RETRY_S)


def paho_of(client: aiomqtt.Client) -> paho.Client:
    """For what aiomqtt does not offer: late acknowledgements, and the reason for a refusal."""
    return client._client


async def until_disconnected(client: aiomqtt.Client) -> None:
    """Raises the error that ends the connection, which aiomqtt reports only through its queue."""
    async for _ in client.messages:
        pass


def _tls_context(broker: Broker, folder: Path) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=broker.ca_file and folder / broker.ca_file)
        if broker.cert_file:
            context.load_cert_chain(folder / broker.cert_file)
    except OSError as error:
        raise InputError(f"cannot load the MQTT ca_file or cert_file: {error}") from None
    return context
