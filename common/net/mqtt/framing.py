"""Cuts a broker's byte stream into packets, without ever holding one that is not wanted."""

import asyncio
import io
from dataclasses import dataclass

from anyk.common import limits
from anyk.common.net.mqtt.errors import BrokerError

CONNACK, PUBLISH, PINGRESP, DISCONNECT = 0x20, 0x30, 0xD0, 0xE0
PUBACK, PUBREC, PUBREL, PUBCOMP = 0x40, 0x50, 0x60, 0x70
CHUNK_BYTES = 64 * limits.KIB
_MALFORMED = "what it sends is not MQTT"


@dataclass(slots=True)
class Message:
    """A PUBLISH packet up to its payload, without its properties."""

    topic: str
    mid: int
    qos: int
    is_retained: bool
    is_redelivery: bool
    payload_bytes: int


class PacketReader:
    """After `header`, the caller consumes exactly the length that it gave."""

    def __init__(self, stream: asyncio.StreamReader) -> None:
        self._stream = stream
        self.bytes_read = 0

    async def header(self) -> tuple[int, int]:
        """A packet's first byte, and the length of its body."""
        (first,) = await self.read(1)
        return first, await self._length()

    async def message(self, first: int, length: int, has_properties: bool) -> Message:
        """Reads a PUBLISH packet up to its payload. No topic or property is an error."""
        end, qos = self.bytes_read + length, first >> 1 & 3
        topic = await self.read(int.from_bytes(await self.read(2)))
        mid = int.from_bytes(await self.read(2)) if qos else 0
        properties_bytes = await self._length() if has_properties else 0
        if qos > 2 or self.bytes_read + properties_bytes > end:
            raise BrokerError(_MALFORMED)
        await self.skip(properties_bytes)
        # MQTT forbids both, but not every broker checks.
        text = topic.replace(b"\0", rb"\x00").decode(errors="backslashreplace")
        return Message(text, mid, qos, bool(first & 1), bool(first & 8), end - self.bytes_read)

    async def body(self, length: int) -> bytes:
        """Of any packet but PUBLISH."""
        if length > limits.MIB:
            raise BrokerError(_MALFORMED)
        return await self.read(length)

    async def read(self, length: int) -> bytes:
        data = await self._some(length) if length else b""
        if len(data) == length:
            return data
        # Unlike a list of chunks, this becomes `bytes` without a copy.
        whole = io.BytesIO()
        whole.write(data)
        while left := length - whole.tell():
            whole.write(await self._some(left))
        return whole.getvalue()

    async def skip(self, length: int) -> None:
        while length:
            length -= len(await self._some(length))

    async def _some(self, length: int) -> bytes:
        if not (data := await self._stream.read(min(length, CHUNK_BYTES))):
            raise EOFError
        self.bytes_read += len(data)
        return data

    async def _length(self) -> int:
        length = 0
        for shift in range(0, 28, 7):
            (byte,) = await self.read(1)
            length |= (byte & 0x7F) << shift
            if byte < 0x80:
                return length
        raise BrokerError(_MALFORMED)


def packet(first: int, body: bytes = b"") -> bytes:
    return bytes([first]) + _encode_length(len(body)) + body


def publish_bytes(topic: str, payload: bytes) -> int:
    """The size of MQTT 5's PUBLISH packet at QoS 1, without properties."""
    length = 2 + len(topic.encode()) + 2 + 1 + len(payload)
    return 1 + len(_encode_length(length)) + length


def _encode_length(length: int) -> bytes:
    rest, low = divmod(length, 0x80)
    return bytes([low | 0x80]) + _encode_length(rest) if rest else bytes([low])
