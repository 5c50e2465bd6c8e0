"""The C kernel's binding."""

import contextlib
from itertools import islice

import numpy as np

from anyk.common.gf import GF256, GF65536, tiers, use_tier
from anyk.common.gf._kernel import EquationStore
from bench.fuzz import Parser
from bench.fuzz.mutation import blindly

_ODD_UNKNOWNS = {252: -1, 253: 2**32, 254: 2**80, 255: None}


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
        lambda: field.combine(next(dice) % 10 - 1, buffer(), buffer()),
    )
    use_tier(tiers()[next(dice) % len(tiers())])
    try:
        with contextlib.suppress(TypeError, ValueError, OverflowError, ZeroDivisionError):
            calls[next(dice) % len(calls)]()
    finally:
        use_tier(tiers()[0])


def gather(data: bytes) -> None:
    """Adds sound and unsound equations. The store must hold just those that it took."""
    dice = iter(data[:4096])
    size = 1 + next(dice, 0) % 2
    store, taken, unknowns = EquationStore(size), [], []
    for kind in dice:
        if kind & 1:
            unknowns[:] = (_ODD_UNKNOWNS.get(each, each) for each in islice(dice, next(dice, 0)))
        length = len(unknowns) * size + (kind > 240)
        coefficients = data[kind : kind + length].ljust(length, b"\1")
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            store.add(tuple(unknowns) if kind & 2 else unknowns, coefficients, data)
            taken.append((unknowns.copy(), coefficients))
    expected = np.zeros((len(taken), store.width), f"<u{size}")
    for row, (columns, coefficients) in zip(expected, taken, strict=True):
        row[columns] = np.frombuffer(coefficients, row.dtype)
    matrix = np.zeros_like(expected)
    store.scatter(matrix)
    assert np.array_equal(matrix, expected)
    assert store.compressed()[2] == b"".join(coefficients for _, coefficients in taken)


def _calls() -> list[tuple[bytes]]:
    sound = {
        0: [32, 0, 1, 70, 32, 0, 1, 70, 3, 5],
        1: [0, 0, 3, 70, 0, 0, 3, 4, 0, 0, 4, 70],
        2: [0, 0, 8, 20, 10],
        3: [0, 0, 7, 9, 34, 0, 1, 1, 34, 0, 1, 4, 32, 0, 1, 4, 4, 0, 2, 2],
        4: [0, 0, 4, 4, 0, 0, 4, 60],
        6: [4, 0, 0, 3, 4, 64, 0, 4, 70],
    }
    return [
        (bytes([width, 0, at, *dice]).ljust(40, b"\3"),)
        for width in (0, 1)
        for at, dice in sound.items()
    ]


def _equations() -> list[tuple[bytes]]:
    rows = [1, 3, 0, 5, 2, 0, 2, 1, 2, 7, 252, 1, 200, *range(200), *[0] * 8, 242]
    return [(bytes([width, *rows]),) for width in (0, 1)]


PARSERS = [Parser(call, _calls, blindly), Parser(gather, _equations, blindly, share=0.3)]
