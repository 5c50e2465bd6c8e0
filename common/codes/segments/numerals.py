"""Between the text of numbers or clock times, and integers in units of their last decimal."""

import re
from collections import Counter
from itertools import compress, repeat
from operator import add, mul
from typing import NamedTuple, Self

from anyk.common.codes.segments.streams import Reader, Writer, require

# A text's shape is the text with every digit made a zero.
TO_SHAPE = bytes.maketrans(b"123456789", b"000000000")
_MOST_DIGITS = 18
_NUMERAL = re.compile(rb"([-+]?)(\d{1,19})(:\d\d:\d\d)?(?:([.,])(\d{1,18}))?")
_SAMPLED = 64


class Style(NamedTuple):
    """How a column writes its numbers. Zeros at the end are dropped, down to `least_decimals`."""

    decimals: int = 0
    least_decimals: int = 0
    least_digits: int = 1
    has_comma: bool = False
    has_plus: bool = False
    is_clock: bool = False

    @classmethod
    def of(cls, tokens: list[bytes]) -> Self:
        sample = tokens[:: len(tokens) // _SAMPLED | 1]
        found = [each.groups(b"") for each in map(_NUMERAL.fullmatch, sample) if each]
        if not found:
            return cls()
        signs, wholes, clocks, marks, fractions = zip(*found, strict=True)
        is_clock = 2 * clocks.count(b"") < len(clocks)
        room, digits = _MOST_DIGITS - 4 * is_clock, sorted(map(len, wholes))
        lengths = set(map(len, fractions))
        decimals = max((each for each in lengths if each + digits[-1] <= room), default=0)
        kept = Counter(len(each) for each in fractions if each.endswith(b"0"))
        # Where lengths vary, the sample may well have missed the shortest.
        shortest = decimals if len(lengths) == 1 else min(1, *lengths)
        padded = (len(each) for each in wholes if each.startswith(b"0"))
        return cls(
            decimals,
            min(decimals, kept.most_common(1)[0][0] if kept else shortest),
            min(room, max(padded, default=digits[0] if is_clock else 1)),
            marks.count(b",") > marks.count(b"."),
            b"+" in signs,
            is_clock,
        )

    def write(self, out: Writer) -> None:
        flags = self.has_comma | self.has_plus << 1 | self.is_clock << 2
        out.counts(self.decimals, self.least_decimals, self.least_digits, flags)

    @classmethod
    def read(cls, source: Reader) -> Self:
        decimals = source.count(_MOST_DIGITS)
        least, digits, flags = source.count(decimals), source.count(_MOST_DIGITS), source.count(7)
        require(digits, "a number has no digits")
        return cls(decimals, least, digits, bool(flags & 1), bool(flags & 2), bool(flags & 4))

    @property
    def mark(self) -> bytes:
        return b"," if self.has_comma else b"."

    def pattern(self) -> bytes:
        """A regular expression for tokens that `spell` gives, of values below 2 * 10**18."""
        plus = rb"\+" if self.has_plus else b""
        sign = plus if self.is_clock else rb"(?:%b|-(?=[0.,]*[1-9]))" % plus
        clock = rb":[0-5]\d:[0-5]\d" if self.is_clock else b""
        least, most = self.least_digits, _MOST_DIGITS - self.decimals - 4 * self.is_clock
        wholes = [rb"\d{%d}" % least, rb"1\d{%d}" % most]
        if least < most:
            wholes.insert(0, rb"[1-9]\d{%d,%d}" % (least, most - 1))
        fraction = rb"[%b]\d{%d}" % (self.mark, self.least_decimals) if self.decimals else b""
        if spare := self.decimals - self.least_decimals:
            more = rb"\d{1,%d}(?<!0)" % spare
            fraction = (b"%b(?:%b)?" if self.least_decimals else b"(?:%b%b)?") % (fraction, more)
        return b"%b(?:%b)%b%b" % (sign, b"|".join(wholes), clock, fraction)

    def spell(self, values: list[int]) -> list[bytes]:
        """Prints all at one width, so that marks can be put in and zeros taken out in bulk."""
        is_signed = self.has_plus or min(values) < 0
        numbers = list(map(abs, values)) if is_signed else values
        tail = self.mark + b"0" * self.decimals if self.decimals else b""
        if self.is_clock:
            unit, tail = 10**self.decimals, b":00:00" + tail
            minute, hour, to_100, to_10_000 = 60 * unit, 3600 * unit, 40 * unit, 4000 * unit
            numbers = [
                each + each // minute * to_100 + each // hour * to_10_000 for each in numbers
            ]
        digits = max(self.least_digits, len(str(max(numbers))) - tail.count(b"0"))
        picture = b" " + b"0" * digits + tail
        places = [at for at, byte in enumerate(picture) if byte in b"0"]
        printed = b"%d" * len(values) % tuple(map(add, numbers, repeat(10 ** len(places))))
        canvas = bytearray(picture * len(values) + b" ")
        for digit, at in enumerate(places, 1):
            canvas[at :: len(picture)] = printed[digit :: len(places) + 1]
        tokens = self._trim(bytes(canvas), digits).split()
        if is_signed:
            plus = b"+" if self.has_plus else b""
            return list(map(add, [b"-" if each < 0 else plus for each in values], tokens))
        return tokens

    def _trim(self, text: bytes, digits: int) -> bytes:
        for _ in range(digits - self.least_digits):
            text = text.replace(b" 0", b" ")
        for _ in range(self.decimals - self.least_decimals):
            text = text.replace(b"0 ", b" ")
        return text.replace(self.mark + b" ", b" ") if self.decimals else text


def parse(tokens: list[bytes]) -> tuple[Style, list[int], list[bool] | None]:
    """A style, the values of the tokens that it spells, and which those are, unless all."""
    style, is_number = Style.of(tokens), None
    pattern, joined = style.pattern(), b" ".join([b"", *tokens])
    if joined.count(b" ") != len(tokens) or re.search(b" (?!%b(?![^ ]))" % pattern, joined):
        is_number = list(map(bool, map(re.compile(pattern).fullmatch, tokens)))
        joined = b" ".join(compress(tokens, is_number))
    values = list(map(int, joined.translate(None, b".,:").split()))
    if style.decimals > style.least_decimals:
        shapes = joined.translate(TO_SHAPE).split()
        scale = {
            shape: 10 ** (style.decimals - len(shape.partition(style.mark)[2]))
            for shape in set(shapes)
        }
        values = list(map(mul, values, map(scale.__getitem__, shapes)))
    if style.is_clock:
        values = _from_clock(values, 10**style.decimals)
    return style, values, is_number


def _from_clock(values: list[int], unit: int) -> list[int]:
    minute, hour, to_60, to_3600 = 100 * unit, 10_000 * unit, 40 * unit, 2400 * unit
    return [each - each // minute * to_60 - each // hour * to_3600 for each in values]
