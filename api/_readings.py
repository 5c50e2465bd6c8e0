"""Readings as programs give them."""

from collections.abc import Iterable

from anyk.common.errors import InputError
from anyk.common.samples import Samples

Data = bytes | str | Iterable[bytes | str]


def as_bytes(data: Data) -> list[bytes]:
    """One reading or several. Text is stored as UTF-8."""
    is_several = isinstance(data, Iterable) and not isinstance(data, str | bytes | bytearray | dict)
    readings: list[object] = [*data] if is_several else [data]
    return list(map(_encoded, readings))


def as_samples(data: Data, topic: str | None) -> Samples:
    readings = as_bytes(data)
    return Samples(readings, topics=[_encoded(topic).decode()] * len(readings) if topic else [])


def _encoded(reading: object) -> bytes:
    if isinstance(reading, bytes | bytearray | memoryview):
        return bytes(reading)
    if not isinstance(reading, str):
        raise InputError(f"a reading is bytes or text, not {type(reading).__name__}; encode it")
    try:
        return reading.encode()
    except UnicodeEncodeError:
        raise InputError(f"{reading[:40]!r} is not valid Unicode; send it as bytes") from None
