"""Cuts numbers out of readings so that they can be written back byte for byte."""

import re
from collections import Counter
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from anyk.common.codes.discus.coding import Coding
from anyk.common.encoding import Count
from anyk.common.tables.fields import number_in

# Stands in a reading where its number was.
HOLE = b"\0"
_LARGEST_UNITS = 2**52
_NUMERALS = re.compile(rb"-?[0-9]+(?:\.[0-9]+)?"), re.compile(rb"-?(?<![0-9])[0-9]+,[0-9]+")


class Style(Struct, array_like=True, frozen=True):
    """How a packet's numbers are written. One that is written otherwise stays in its reading."""

    has_comma: bool
    # Trailing zeros are dropped down to this many decimals.
    least_decimals: Annotated[int, Meta(ge=0, le=64)]
    # Of the values from the multiples of the step.
    offset: Count

    def write(self, sample: int, coding: Coding) -> bytes:
        units = sample * coding.step + self.offset
        whole, part = divmod(abs(units), 10**coding.decimals)
        digits = f"{part:0{coding.decimals}}".rstrip("0").ljust(self.least_decimals, "0")
        mark = "," if self.has_comma else "."
        return f"{'-' * (units < 0)}{whole}{mark * bool(digits)}{digits}".encode()


class Cut(NamedTuple):
    """The numbers cut from a packet's readings, and those readings with a hole for each."""

    style: Style
    # By the index of their reading.
    samples: dict[int, int]
    holed: dict[int, bytes]


def cut_numbers(readings: list[bytes], coding: Coding) -> Cut:
    """In the style that fits the most of them."""
    found = {at: each for at, data in enumerate(readings) if (each := _find(data, coding))}
    votes = Counter(
        Style(b"," in match[0], least, units % coding.step)
        for units, match in found.values()
        for least in _least_decimals(match[0])
    )
    cut = Cut(max(votes, key=votes.__getitem__, default=Style(False, 0, 0)), {}, {})
    for at, (units, match) in found.items():
        sample = (units - cut.style.offset) // coding.step
        if cut.style.write(sample, coding) == match[0]:
            cut.samples[at] = sample
            cut.holed[at] = readings[at][: match.start()] + HOLE + readings[at][match.end() :]
    return cut


def _find(reading: bytes, coding: Coding) -> tuple[int, re.Match[bytes]] | None:
    """A numeral with the field's value. If that is another field's, no harm is done."""
    value = number_in(reading, coding.field)
    if value is None or abs(value) * 10**coding.decimals > _LARGEST_UNITS:
        return None
    matches = (
        match
        for pattern in _NUMERALS
        for match in pattern.finditer(reading)
        if len(match[0]) < 40 and float(match[0].replace(b",", b".")) == value
    )
    # The longest, since "3" and "3,00" are both in "3,00".
    longest = max(matches, key=lambda match: len(match[0]), default=None)
    return (round(value * 10**coding.decimals), longest) if longest else None


def _least_decimals(numeral: bytes) -> range:
    """The styles that would write it so."""
    digits = numeral.replace(b",", b".").partition(b".")[2]
    return range(len(digits) if digits.endswith(b"0") else 0, len(digits) + 1)
