"""The C kernel's binding."""

import contextlib

import numpy as np

from anyk.common.gf import GF256, GF65536, tiers, use_tier
from bench.fuzz import Parser
from bench.fuzz.mutation import blindly


def call(data: bytes) -> None:
    """Calls with buffers of any shape, type, alignment and overlap, on every tier."""
    dice, memory = iter(data + bytes(64)), bytearray((data * 64)[:4096].ljust(4096, b"\1"))
    field = (GF256, GF65536)[next(dice) % 2]

    def buffer():
        kind, start, height, width = (next(dice) for _ in range(4))
        dtype = (field.dtype, field.dtype, field.dtype, "u1", "<u4", "<u4")[kind % 6]
        place = memory if kind & 8 else bytearray(memory)
        array = np.frombuffer(place, dtype, height % 9 * (width % 80), start)
        if dtype == "<u4" and not kind & 8:
            array %= 7
        array = (
            array.reshape(height % 9, width % 80).copy()
            if kind & 16
            else array.reshape(height % 9, width % 80)
        )
        return (array, array.ravel(), list(array), array.T, array.tobytes(), None)[kind // 32 % 6]

    calls = (
        lambda: field.addmul(buffer(), buffer(), next(dice) * next(dice) * 2 - 1),
        lambda: field.fold(buffer(), buffer(), buffer(), replace=next(dice) % 2),
        lambda: field.eliminate(buffer(), next(dice) % 90 - 2),
        lambda: field.substitute(*(buffer() for _ in range(5))),
        lambda: field.solve(buffer(), buffer()),
        lambda: field.inverse(field.mul(next(dice) << 9, next(dice) - 1)),
    )
    use_tier(tiers()[next(dice) % len(tiers())])
    try:
        with contextlib.suppress(TypeError, ValueError, OverflowError, ZeroDivisionError):
            calls[next(dice) % len(calls)]()
    finally:
        use_tier(tiers()[0])


def _calls() -> list[tuple[bytes]]:
    sound = {
        0: [32, 0, 1, 70, 32, 0, 1, 70, 3, 5],
        1: [0, 0, 3, 70, 0, 0, 3, 4, 0, 0, 4, 70],
        2: [0, 0, 8, 20, 10],
        3: [0, 0, 7, 9, 34, 0, 1, 1, 34, 0, 1, 4, 32, 0, 1, 4, 4, 0, 2, 2],
        4: [0, 0, 4, 4, 0, 0, 4, 60],
    }
    return [
        (bytes([width, 0, at, *dice]).ljust(40, b"\3"),)
        for width in (0, 1)
        for at, dice in sound.items()
    ]


PARSERS = [Parser(call, _calls, blindly)]
