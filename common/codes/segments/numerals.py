"""Between the text of numbers or clock times, and integers in units of their last decimal."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import repeat
from operator import add, mul
from typing import NamedTuple, Self

from anyk.common.codes.segments.integers import LARGEST
from anyk.common.codes.segments.streams import Reader, Writer

# A text's shape is the text with every digit made a zero.
TO_SHAPE = bytes.maketrans(b"123456789", b"000000000")
_MOST_DIGITS = 19
_NUMERAL = re.compile(rb"([-+]?)(\d{1,19})(:\d\d:\d\d)?(?:([.,])(\d{1,18}))?")
_SAMPLED = 48


class Style(NamedTuple):
    """How a column writes its numbers. Zeros at the end are dropped, down to `least_decimals`."""

    decimals: int = 0
    least_decimals: int = 0
    least_digits: int = 1
    has_comma: bool = False
    has_plus: bool = False
    is_clock: bool = False

    @classmethod
    def of(cls, tokens: list[bytes], shapes: Iterable[bytes]) -> Self:
        sample = tokens[:: len(tokens) // _SAMPLED | 1]
        found = [each.groups(b"") for each in map(_NUMERAL.fullmatch, sample) if each]
        if not found:
            return cls()
        signs, wholes, clocks, marks, fractions = zip(*found, strict=True)
        lengths = {len(each[5] or b"") for each in map(_NUMERAL.fullmatch, shapes) if each}
        room = max(0, _MOST_DIGITS - 1 - max(map(len, wholes)))
        decimals = max((each for each in lengths if each <= room), default=0)
        kept = Counter(len(each) for each in fractions if each.endswith(b"0"))
        padded = (len(each) for each in wholes if each.startswith(b"0"))
        return cls(
            decimals,
            min(decimals, kept.most_common(1)[0][0] if kept else min(lengths)),
            max(padded, default=min(map(len, wholes)) if any(clocks) else 1),
            marks.count(b",") > marks.count(b"."),
            b"+" in signs,
            2 * clocks.count(b"") < len(clocks),
        )

    def write(self, out: Writer) -> None:
        flags = self.has_comma | self.has_plus << 1 | self.is_clock << 2
        out.counts(self.decimals, self.least_decimals, self.least_digits, flags)

    @classmethod
    def read(cls, source: Reader) -> Self:
        decimals = source.count(_MOST_DIGITS)
        least, digits, flags = source.count(decimals), source.count(_MOST_DIGITS), source.count(7)
        return cls(decimals, least, digits, bool(flags & 1), bool(flags & 2), bool(flags & 4))

    def spell(self, values: list[int]) -> list[bytes]:
        if not values:
            return []
        is_signed = self.has_plus or min(values) < 0
        rest = list(map(abs, values)) if is_signed else values
        mark = b"," if self.has_comma else b"."
        fields = [(60, b":%02d")] * 2 if self.is_clock else []
        if self.decimals:
            fields.append((10**self.decimals, mark + b"%%0%dd" % self.decimals))
        stride, pattern = len(fields) + 1, b"\n"
        parts = [0] * (stride * len(values))
        for at, (radix, text) in reversed(list(enumerate(fields, 1))):
            parts[at::stride] = [each % radix for each in rest]
            rest, pattern = [each // radix for each in rest], text + pattern
        parts[::stride] = rest
        pattern = (b"%%0%dd" % self.least_digits if self.least_digits > 1 else b"%d") + pattern
        tokens = self._trim((pattern * len(values) % tuple(parts)).split(), mark)
        if is_signed:
            plus = b"+" if self.has_plus else b""
            return list(map(add, [b"-" if each < 0 else plus for each in values], tokens))
        return tokens

    def _trim(self, tokens: list[bytes], mark: bytes) -> list[bytes]:
        if not (spare := self.decimals - self.least_decimals):
            return tokens
        if self.least_decimals:
            return [each[:-spare] + each[-spare:].rstrip(b"0") for each in tokens]
        return [each.rstrip(b"0").rstrip(mark) for each in tokens]

    def factor(self, shape: bytes) -> int:
        """What scales the digits of a token of that shape, or 0 if it is no such number."""
        found = _NUMERAL.fullmatch(shape)
        if not found or bool(found[3]) != self.is_clock or len(found[5] or b"") > self.decimals:
            return 0
        return int(10 ** (self.decimals - len(found[5] or b"")))


def parse(tokens: list[bytes]) -> tuple[Style, list[int], list[bool] | None]:
    """A style, each token's value, and unless all are, which are spelled exactly by it."""
    shapes = list(map(bytes.translate, tokens, repeat(TO_SHAPE)))
    style = Style.of(tokens, distinct := set(shapes))
    factors = {shape: style.factor(shape) for shape in distinct}
    numerals = tokens
    if not any(factors.values()):
        return style, [0] * len(tokens), [False] * len(tokens)
    if not all(factors.values()):
        pairs = zip(tokens, shapes, strict=True)
        numerals = [token if factors[shape] else b"0" for token, shape in pairs]
    values = list(map(int, b" ".join(numerals).translate(None, b".,:").split()))
    if set(factors.values()) != {1}:
        values = list(map(mul, values, map(factors.__getitem__, shapes)))
    if style.is_clock:
        minute, hour = 100 * 10**style.decimals, 10_000 * 10**style.decimals
        short, shorter = 40 * 10**style.decimals, 2400 * 10**style.decimals
        values = [each - each // minute * short - each // hour * shorter for each in values]
    if max(values) > LARGEST or min(values) < -LARGEST:
        values = [each if abs(each) <= LARGEST else 0 for each in values]
    spelled = style.spell(values)
    return style, values, None if spelled == tokens else list(map(bytes.__eq__, spelled, tokens))
