"""Feeds anyk's parsers any bytes. All but a clean refusal is a finding.

A target is a module of this package with a list of `PARSERS`. To add one, name it in `TARGETS`.
`make fuzz` runs the targets under libFuzzer, and tests/fuzz runs each for a moment.
"""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import NamedTuple

from msgspec import msgpack

from bench.fuzz.mutation import Scramble, scrambled, structure

TARGETS = "frames", "proofs", "segments", "records", "tables", "kernel"
_RAM = "/dev/shm"


@cache
def _scratch() -> TemporaryDirectory:
    return TemporaryDirectory(prefix="anyk-fuzz-", dir=_RAM if os.access(_RAM, os.W_OK) else None)


def scratch() -> Path:
    """A folder for this process, in memory if that can be, since the product syncs its files."""
    return Path(_scratch().name)


class Parser(NamedTuple):
    """`feed(*settings, data)` returns if the bytes are taken, or refused as documented."""

    feed: Callable[..., None]
    # Sound arguments. Only the last is mutated, so they should have each setting that matters.
    seeds: Callable[[], Iterable[tuple]]
    mutate: Callable[[bytes, Random, Scramble], bytes] = structure
    # Of the target's time, against the other parsers'.
    share: float = 1


class Target:
    """An input is a MessagePack array: the name of a parser's `feed`, and its arguments."""

    def __init__(self, name: str) -> None:
        parsers = import_module(f"{__name__}.{name}").PARSERS
        self.parsers: dict[str, Parser] = {each.feed.__name__: each for each in parsers}

    def seeds(self, parser: str) -> list[bytes]:
        return [msgpack.encode((parser, *each)) for each in self.parsers[parser].seeds()]

    def parser_of(self, case: bytes) -> str | None:
        """None for no input. Beside a sanitizer, libFuzzer ignores our mutator and makes such."""
        with suppress(ValueError, TypeError, RecursionError, OverflowError):
            match msgpack.decode(case):
                case [str(parser), *_, bytes()] if parser in self.parsers:
                    return parser
        return None

    def feed(self, case: bytes) -> None:
        parser, *arguments = msgpack.decode(case)
        self.parsers[parser].feed(*arguments)

    def mutated(self, case: bytes, rng: Random, scramble: Scramble = scrambled) -> bytes:
        parser, *settings, data = msgpack.decode(case)
        return msgpack.encode((parser, *settings, self.parsers[parser].mutate(data, rng, scramble)))
