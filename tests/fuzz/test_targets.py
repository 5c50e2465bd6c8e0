"""Real inputs with a few values or bytes changed, which reach further than random ones."""

import contextlib
from functools import cache

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench import fuzz

ODD = [
    None,
    True,
    0,
    -1,
    1,
    255,
    2**31,
    2**62,
    2**64 - 1,
    1e308,
    float("nan"),
    "",
    "1",
    "9",
    b"",
    [],
]
PREFIX_BYTES = {"wire": 2}


@cache
def seeds(name):
    return fuzz.TARGETS[name][1]()


def altered(value, rng):
    if not (isinstance(value, list) and value) or rng.random() < 0.1:
        is_sized = isinstance(value, bytes | list)
        return rng.choice([*ODD, *([value[1:], value * 2] * 4 if is_sized else [])])
    at = rng.randrange(len(value))
    return [*value[:at], altered(value[at], rng), *value[at + 1 :]]


def mutated(seed, prefix, rng):
    if rng.random() < 0.7:
        with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
            value = msgspec.msgpack.decode(seed[prefix:])
            return seed[:prefix] + msgspec.msgpack.encode(altered(value, rng))
    at = rng.randrange(len(seed))
    return seed[:at] + rng.randbytes(rng.randrange(3)) + seed[at + rng.randrange(3) :]


@pytest.mark.parametrize("name", fuzz.TARGETS)
@settings(max_examples=100)
@given(rng=st.randoms(use_true_random=True))
def test_nothing_but_a_clean_refusal_comes_of_bad_bytes(name, rng):
    for seed in rng.choices(seeds(name), k=20):
        fuzz.TARGETS[name][0](mutated(seed, PREFIX_BYTES.get(name, 0), rng))
