"""Syndromes of a Reed-Solomon code over GF(2^16). 2t of them correct t wrong symbols."""

import struct
from collections.abc import Sequence
from functools import cache
from itertools import accumulate, repeat, zip_longest

from anyk.common.codes.discus.coding import BLOCK_SAMPLES
from anyk.common.gf import GF65536

_mul, _inverse = GF65536.mul, GF65536.inverse


def syndromes(symbols: Sequence[int], count: int) -> list[int]:
    """The j-th is Σ symbol · locator^j, where a symbol's locator is its position from 1."""
    sums, powers = bytearray(2 * count), _powers(1 << count.bit_length())
    rows = [row[: 2 * count] for row in powers[: len(symbols)]]
    GF65536.fold([sums], struct.pack(f"<{len(symbols)}H", *symbols), rows)
    return list(struct.unpack(f"<{count}H", sums))


@cache
def _powers(count: int) -> list[bytes]:
    rows = (accumulate(repeat(at + 1, count - 1), _mul, initial=1) for at in range(BLOCK_SAMPLES))
    return [struct.pack(f"<{count}H", *row) for row in rows]


def corrected(guess: Sequence[int], expected: Sequence[int]) -> list[int] | None:
    """The word with these syndromes that is near enough to the guess, if there is one."""
    errors = [a ^ b for a, b in zip(syndromes(guess, len(expected)), expected, strict=True)]
    recurrence = _shortest_recurrence(errors)
    weight = len(recurrence) - 1
    if 2 * weight > len(errors):
        return None
    # Read from its highest power down, the recurrence has the wrong symbols' locators as its roots.
    wrong = [at for at in range(len(guess)) if not _divide(recurrence, at + 1)[-1]]
    if len(wrong) != weight:
        return None
    word = list(guess)
    for at in wrong:
        # The quotient vanishes at every other wrong symbol, so it picks this one out of the sums.
        quotient = _divide(recurrence, at + 1)[:-1]
        picked = 0
        for coefficient, error in zip(reversed(quotient), errors, strict=False):
            picked ^= _mul(coefficient, error)
        word[at] ^= _mul(picked, _inverse(_divide(quotient, at + 1)[-1]))
    return word


def _divide(polynomial: list[int], root: int) -> list[int]:
    """By x - root, highest power first: the quotient, and last the value at the root."""
    return list(accumulate(polynomial, lambda carried, term: _mul(carried, root) ^ term))


def _shortest_recurrence(sequence: list[int]) -> list[int]:
    """Berlekamp and Massey's algorithm."""
    current, before, length, gap, last_miss = [1], [1], 0, 1, 1
    for index in range(len(sequence)):
        miss = 0
        for lag, coefficient in enumerate(current[: index + 1]):
            miss ^= _mul(coefficient, sequence[index - lag])
        if miss:
            factor = _mul(miss, _inverse(last_miss))
            shifted = [0] * gap + [_mul(factor, each) for each in before]
            updated = [a ^ b for a, b in zip_longest(current, shifted, fillvalue=0)]
            if 2 * length <= index:
                before, length, gap, last_miss = current, index + 1 - length, 0, miss
            current = updated
        gap += 1
    return (current + [0] * length)[: length + 1]
