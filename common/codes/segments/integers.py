"""A series of integers whose length the reader knows, as byte planes of what is left to say."""

import struct
from array import array
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, repeat
from math import gcd
from operator import add, floordiv, mul, sub

from anyk.common.codes.segments.streams import Reader, Writer, require

_VALUES, _STEPS, _BEATS = range(3)
_SAMPLED = 64
_UNBIASED = bytes(byte ^ 128 for byte in range(256))


def write_integers(out: Writer, values: Sequence[int]) -> None:
    """Within ±2 * 10**18, so that the differences between their steps fit eight bytes."""
    if len(values) < 2:
        for value in values:
            out.signed(value)
        return
    if _bits(_steps_in(values)) >= _bits(values[:: _stride(values)]):
        out.counts(_VALUES)
        _write_planes(out, values)
        return
    steps = list(map(sub, values[1:], values))
    period = _period(steps)
    out.counts(_BEATS if period else _STEPS)
    out.signed(values[0])
    if period:
        half = period // 2
        beats = [(step + half) // period for step in steps]
        steps = list(map(sub, steps, map(mul, beats, repeat(period))))
        out.counts(period)
        _write_planes(out, beats)
    _write_planes(out, steps)


def read_integers(source: Reader, count: int) -> list[int]:
    if count < 2:
        return [source.signed() for _ in range(count)]
    if (form := source.count(_BEATS)) == _VALUES:
        return _read_planes(source, count)
    first = source.signed()
    if form == _STEPS:
        return list(accumulate(_read_planes(source, count - 1), initial=first))
    period = source.count()
    whole = map(mul, _read_planes(source, count - 1), repeat(period))
    return list(accumulate(map(add, whole, _read_planes(source, count - 1)), initial=first))


def read_indices(source: Reader, count: int, below: int) -> list[int]:
    indices = read_integers(source, count)
    require(not indices or 0 <= min(indices) <= max(indices) < below, "an index is out of range")
    return indices


def estimate_bits(values: Sequence[int]) -> float:
    """Roughly what the series would take."""
    if len(values) < 2:
        return 0
    return len(values) * min(_bits(_steps_in(values)), _bits(values[:: _stride(values)]))


def _stride(values: Sequence[int]) -> int:
    return len(values) // _SAMPLED | 1


def _steps_in(values: Sequence[int]) -> list[int]:
    stride = _stride(values)
    return list(map(sub, values[1::stride], values[::stride]))


def _bits(sample: Sequence[int]) -> float:
    """For each value, judged by its distance from the median."""
    offsets = list(map(sub, sample, repeat(sorted(sample)[len(sample) // 2])))
    if (unit := gcd(*offsets)) > 1:
        offsets = list(map(floordiv, offsets, repeat(unit)))
    return (sum(map(int.bit_length, offsets)) + len(offsets) - offsets.count(0)) / len(offsets)


def _period(steps: list[int]) -> int:
    """The pace of a clock that jitters and misses beats, or 0."""
    sample = sorted(steps[:: _stride(steps)])
    low = sample[len(sample) // 4]
    if len(sample) < 32 or low < 256:
        return 0
    single = [step for step in sample if low < 2 * step < 3 * low]
    period = single[len(single) // 2]
    rests = [(step + period // 2) % period for step in sample]
    return period if _bits(rests) + 0.5 < _bits(sample) else 0


def _bias(width: int) -> int:
    """Puts the median in the middle of every byte, so that values near it differ in the lowest."""
    return int.from_bytes(b"\x80" * width)


def _layout(count: int, width: int) -> tuple[str, int]:
    return (f"<{count}I", 4) if width <= 4 else (f"<{count}Q", 8)


def _write_planes(out: Writer, values: Sequence[int]) -> None:
    sample = sorted(values[:: _stride(values)])
    median = sample[len(sample) // 2]
    out.signed(median)
    if sample[0] == sample[-1] and values.count(median) == len(values):
        out.counts(0)
        return
    if (unit := gcd(*map(sub, sample, repeat(median)))) != 1:
        unit = gcd(*map(sub, set(values), repeat(median)))
    if unit > 1:
        values, median = list(map(floordiv, values, repeat(unit))), median // unit
    with suppress(ValueError):
        # Most series fit one plane, and this is the quickest way to find out.
        out.planes.append(bytes(map(add, values, repeat(_bias(1) - median))))
        out.counts(1, unit)
        return
    low, high, width = min(values) - median, max(values) - median, 1
    while not -_bias(width) <= low <= high < 256**width - _bias(width):
        width += 1
    out.counts(width, unit)
    layout, size = _layout(len(values), width)
    packed = struct.pack(layout, *map(add, values, repeat(_bias(width) - median)))
    out.planes += (packed[at::size] for at in range(width))


def _read_planes(source: Reader, count: int) -> list[int]:
    median = source.signed()
    if not (width := source.count(8)):
        return [median] * count
    unit = source.count()
    if (width, unit, median) == (1, 1, 0):
        return array("b", source.plane(count).translate(_UNBIASED)).tolist()
    layout, size = _layout(count, width)
    packed = bytearray(size * count)
    for at in range(width):
        packed[at::size] = source.plane(count)
    values = struct.unpack(layout, packed)
    scaled = values if unit == 1 else map(mul, values, repeat(unit))
    return list(map(add, scaled, repeat(median - unit * _bias(width))))
