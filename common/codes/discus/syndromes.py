"""From a packet's samples to their syndromes, and with a reference's samples back."""

from collections.abc import Sequence
from hashlib import blake2b
from itertools import accumulate
from operator import sub

from msgspec import Struct

from anyk.common.codes.discus import reed_solomon
from anyk.common.codes.discus.coding import BLOCK_SAMPLES, Rate
from anyk.common.encoding import encode

_SYMBOL = 1 << 16
# A wrong decode passes one time in 2^64.
_CHECKSUM_BYTES = 8


class Syndromes(Struct, array_like=True, frozen=True):
    """A packet's coded samples: each step's low bits, a syndrome a block, and a checksum."""

    low_bits: bytes
    # Where a syndrome would be no shorter than its block, the high parts themselves.
    blocks: list[bytes]
    checksum: bytes

    @property
    def size_bytes(self) -> int:
        return len(self.low_bits) + sum(map(len, self.blocks)) + len(self.checksum)


def steps_of(samples: Sequence[int]) -> list[int]:
    return list(map(sub, samples, [0, *samples]))


def reach(rate: Rate) -> int:
    """Samples further than this from their packet's median would overflow a symbol."""
    return _SYMBOL << rate.bits >> 3


def make_syndromes(samples: Sequence[int], rate: Rate) -> Syndromes:
    steps, modulus = steps_of(samples), 1 << rate.bits
    highs, lows = zip(*(divmod(step + modulus // 2, modulus) for step in steps), strict=True)
    digits = "".join(f"{low:0{rate.bits}b}" for low in lows)
    blocks = []
    for start in range(0, len(steps), BLOCK_SAMPLES):
        symbols = [high % _SYMBOL for high in highs[start : start + BLOCK_SAMPLES]]
        own_steps = steps[max(start, 1) : start + BLOCK_SAMPLES]
        jumps = 0 if rate.jump is None else sum(abs(step) > rate.jump for step in own_steps)
        if (count := 2 * (rate.corrections + jumps)) < len(symbols):
            symbols = reed_solomon.syndromes(symbols, count)
        blocks.append(b"".join(symbol.to_bytes(2) for symbol in symbols))
    return Syndromes(int(digits, 2).to_bytes((len(digits) + 7) // 8), blocks, _checksum(samples))


def decode_samples(syndromes: Syndromes, bits: int, guess: Sequence[int]) -> list[int] | None:
    """None unless the result has the checksum."""
    count, modulus = len(guess), 1 << bits
    digits = f"{int.from_bytes(syndromes.low_bits):0{count * bits}b}"
    if len(digits) != count * bits or len(syndromes.blocks) != len(range(0, count, BLOCK_SAMPLES)):
        return None
    lows = [int(digits[at : at + bits], 2) - modulus // 2 for at in range(0, len(digits), bits)]
    pairs = zip(steps_of(guess), lows, strict=True)
    highs = [(step - low + modulus // 2) // modulus for step, low in pairs]
    for start, block in zip(range(0, count, BLOCK_SAMPLES), syndromes.blocks, strict=True):
        guessed = [high % _SYMBOL for high in highs[start : start + BLOCK_SAMPLES]]
        given = [int.from_bytes(block[at : at + 2]) for at in range(0, 2 * len(guessed), 2)]
        given = given[: len(block) // 2]
        symbols = given if len(given) == len(guessed) else reed_solomon.corrected(guessed, given)
        if symbols is None:
            return None
        for at, (true, false) in enumerate(zip(symbols, guessed, strict=True), start):
            highs[at] += (true - false + _SYMBOL // 2) % _SYMBOL - _SYMBOL // 2
    samples = list(accumulate(high * modulus + low for high, low in zip(highs, lows, strict=True)))
    is_true = max(map(abs, samples)) < 2**62 and _checksum(samples) == syndromes.checksum
    return samples if is_true else None


def _checksum(samples: Sequence[int]) -> bytes:
    return blake2b(encode(list(samples)), digest_size=_CHECKSUM_BYTES).digest()
