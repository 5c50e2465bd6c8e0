"""Validates the readings that API callers pass, and converts them to bytes."""

from collections.abc import Iterable, Mapping

from anyk.common import limits
from anyk.common.config.settings import Parameters
from anyk.common.data.samples import Samples
from anyk.common.errors import InputError

Data = bytes | str | Iterable[bytes | str]


def as_bytes(data: Data) -> list[bytes]:
    """One reading or several. Text is stored as UTF-8."""
    is_one = isinstance(data, str | bytes | bytearray | memoryview | Mapping)
    readings: list[object] = [*data] if isinstance(data, Iterable) and not is_one else [data]
    return list(map(_encoded, readings))


def as_samples(data: Data, topic: str | None, parameters: Parameters) -> Samples:
    """Checks all sizes first: the source would refuse one only after storing those before it."""
    readings, limit = as_bytes(data), parameters.reading_bytes
    if (largest := max(map(len, readings), default=0)) > limit:
        raise InputError(f"a reading of {largest:,} bytes is over the limit of {limit:,}")
    if topic is not None and len(_encoded(as_text(topic, "a topic"))) > limits.TOPIC_BYTES:
        raise InputError(f"a topic is over the limit of {limits.TOPIC_BYTES:,} bytes")
    return Samples(readings, topics=[topic] * len(readings) if topic else [])


def as_text(value: object, what: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{what} is text, not {type(value).__name__}")
    return value


def _encoded(reading: object) -> bytes:
    if isinstance(reading, bytes | bytearray | memoryview):
        return bytes(reading)
    if not isinstance(reading, str):
        raise InputError(f"a reading is bytes or text, not {type(reading).__name__}; encode it")
    try:
        return reading.encode()
    except UnicodeEncodeError:
        raise InputError(f"{reading[:40]!r} is not valid Unicode; send it as bytes") from None
