"""Changes to an input that leave most of its form, since few random changes get past a decoder."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from random import Random

import zstandard
from msgspec import msgpack

# Changes bytes blindly. libFuzzer's own way also knows what they were compared to.
Scramble = Callable[[bytes, Random], bytes]

_INTEGERS = -1, 0, 1, 2, 3, 255, 4096, 2**16, 2**29, 2**30, 2**31, 2**32, 2**60, 2**62, 2**64 - 1
_FLOATS = 0.0, -1.0, 5e-324, 1e-9, 0.5, 1e9, 1e308, -1e308, math.inf, -math.inf, math.nan
_TEXTS = "", "1", "2", "3", "0", "-1", "\0", "a.b", "é" * 64, "²", "9" * 5000
_ANYTHING = None, True, 0, 1, -1, 2**62, 0.5, "", "1", b"", b"\1\1", [], [[]], [0, 0], {}
_WORDS = [
    *(each.encode() for each in ",;|\"'#{}[]:=.-+eE%°²٣İß \t\n\r\0\x1a\x85\xa0\ufeff\u2028\u2212"),
    *(
        b"\xff",
        b"\xe9",
        b"\xff\xfe",
        b"\x1f\x8b",
        b"\0" * 8,
        b'""',
        b"[]",
        b"{}",
        b"[[]]",
        b"sep=;",
    ),
    *(b"0", b"-1", b"1e308", b"1e999", b"-1e308", b"5e-324", b"9" * 30, b"9" * 400, b"9" * 4400),
    *(b"nan", b"NaN", b"inf", b"Infinity", b"null", b"true", b"total", b"\\ud800", b"\\u0000"),
    *(b"0001", b"9999", b"24:00:00", b"23:59:60", b"+14:00", b"-23:59", b"Z", b"PM", b"GMT"),
]
_TOKEN = re.compile(rb'[\w.+-]+|"[^"\n]*"|.', re.DOTALL)


def scrambled(data: bytes, rng: Random) -> bytes:
    at = rng.randrange(len(data) + 1)
    return data[:at] + rng.randbytes(rng.randrange(3)) + data[at + rng.randrange(3) :]


def blindly(data: bytes, rng: Random, scramble: Scramble) -> bytes:
    return scramble(data, rng)


def structure(data: bytes, rng: Random, scramble: Scramble) -> bytes:
    """Changes one value of MessagePack, also inside bytes that are MessagePack or zstd."""
    if rng.random() < 0.95:
        with suppress(zstandard.ZstdError):
            if 0 <= zstandard.frame_content_size(data) < 2**20:
                return zstandard.compress(structure(zstandard.decompress(data), rng, scramble))
        with suppress(ValueError, TypeError, RecursionError, OverflowError):
            if isinstance(value := msgpack.decode(data), list | dict):
                return msgpack.encode(altered(value, rng, scramble))
    return scramble(data, rng)


def altered(value: object, rng: Random, scramble: Scramble) -> object:
    """Mostly of the same type."""
    if rng.random() < 0.03 or value is None:
        return rng.choice(_ANYTHING)
    match value:
        case bool():
            return not value
        case int():
            near = value + rng.choice((-2, -1, 1, 2)), value ^ 1 << rng.randrange(62)
            return min(max(rng.choice(rng.choice((near, _INTEGERS))), -(2**63)), 2**64 - 1)
        case float():
            return rng.choice((*_FLOATS, value * 2, value / 2, value + 1))
        case str() if len(value) > 8 and rng.random() < 0.7:
            return text(value.encode(), rng, scramble).decode(errors="ignore")
        case str():
            return rng.choice(_TEXTS)
        case bytes() | list() if rng.random() < 0.12:
            return rng.choice((value[:0], value[1:], value[:-1], value[::-1], value * 2))
        case bytes():
            return structure(value, rng, scramble)
        case [_, *_]:
            # By size, or else the few fields at the top would get most of the changes.
            weights = [len(msgpack.encode(each)) ** 0.5 for each in value]
            (at,) = rng.choices(range(len(value)), weights)
            return [*value[:at], altered(value[at], rng, scramble), *value[at + 1 :]]
        case dict() if value:
            pairs = altered(list(map(list, value.items())), rng, scramble)
            with suppress(TypeError, ValueError):
                return {tuple(k) if isinstance(k, list) else k: each for k, each in pairs}
    return rng.choice(_ANYTHING)


def text(data: bytes, rng: Random, scramble: Scramble) -> bytes:
    """Replaces, adds or drops a word or a line."""
    if not data or rng.random() < 0.25:
        return scramble(data, rng)
    by_lines = rng.random() < 0.2
    parts = data.splitlines(keepends=True) if by_lines else _TOKEN.findall(data)
    at = rng.randrange(len(parts))
    new = rng.choice(parts if by_lines or rng.random() < 0.3 else _WORDS)
    parts[at] = rng.choice((new, new, new + parts[at], parts[at] + new, b""))
    return b"".join(parts)


def in_place(data: bytes, rng: Random, scramble: Scramble) -> bytes:
    """Moves no byte of a file of pages. It favours the starts of sectors, where pointers are."""
    start = rng.randrange(0, len(data) + 1, 512)
    choice = rng.random()
    if choice < 0.01:
        return data[: rng.randrange(len(data) + 1)]
    if choice < 0.08:
        other = rng.randrange(0, len(data) + 1, 512)
        new = rng.choice((bytes(512), data[other : other + 512]))
    else:
        start += rng.randrange(rng.choice((16, 128, 512, 512)))
        old = data[start : start + rng.choice((1, 2, 4, 9))]
        odd = b"\xff" * len(old), bytes(len(old)), rng.randrange(40).to_bytes(len(old) or 1)
        new = rng.choice((*odd, scramble(old, rng), scramble(old, rng)))[: len(old)]
    return (data[:start] + new + data[start + len(new) :])[: len(data)]
