"""A broker's settings, and connecting to it again and again in the version that it speaks."""

import asyncio
import contextlib
import logging
import random
import re
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import NoReturn

from anyk.common.backoff import next_wait
from anyk.common.config.schema import Broker, split_address
from anyk.common.errors import InputError
from anyk.common.net.mqtt.client import Client, Receiver
from anyk.common.net.mqtt.errors import (
    UNSPECIFIED,
    UNSUPPORTED_VERSION,
    BrokerError,
    TakenOverError,
)
from anyk.common.net.mqtt.rivals import RIVAL_RETRY_S
from anyk.common.tables.text import read_text

log = logging.getLogger(__name__)

_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 15.0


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

    @contextlib.asynccontextmanager
    async def connected(
        self, client_id: str, receiver: Receiver | None = None
    ) -> AsyncIterator[Client]:
        """With a receiver, the session is persistent.

        MQTT 5 is tried first each time, since a broker that is stopping closes a connection just as
        some do that know only 3.1.1.
        """
        address = split_address(self.address)
        for is_version_5 in (True, False):
            async with contextlib.aclosing(Client(client_id, receiver, is_version_5)) as client:
                try:
                    await client.connect(address, self._tls, self._broker.username, self._password)
                except BrokerError as error:
                    if is_version_5 and error.reason in (UNSUPPORTED_VERSION, UNSPECIFIED):
                        continue
                    raise
                yield client
                return

    async def keep_up(self, session: Callable[[], Awaitable[None]]) -> NoReturn:
        """Runs sessions for ever. Each sets `trouble` to None once it works."""
        wait_s = _FIRST_RETRY_S
        while True:
            try:
                await session()
            except TakenOverError:
                # Long enough for the rival to store and acknowledge what it was sent.
                wait_s = RIVAL_RETRY_S
            except BrokerError as error:
                cause = re.sub(r"^\[.*?\] ", "", str(error))
                if self.trouble is None:
                    wait_s = _FIRST_RETRY_S
                if cause != self.trouble:
                    event = {"event": "broker_lost"}
                    log.warning("MQTT broker %s: %s; retrying", self.address, cause, extra=event)
                self.trouble = cause
            await asyncio.sleep(wait_s * random.uniform(0.75, 1.25))
            wait_s = next_wait(wait_s, _LAST_RETRY_S)


def _tls_context(broker: Broker, folder: Path) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=broker.ca_file and folder / broker.ca_file)
        if broker.cert_file:
            context.load_cert_chain(folder / broker.cert_file)
    except OSError as error:
        raise InputError(f"cannot load the MQTT ca_file or cert_file: {error}") from None
    # Python 3.13 turns this on. It refuses an authority without a key usage, such as the one that
    # Mosquitto's manual makes. The chain, the dates and the name are checked without it.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
