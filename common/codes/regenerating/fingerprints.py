"""A linear checksum, which tells whether a fragment is the combination that it claims to be.

A newcomer never sees the file, so no hash of the file can vouch for its fragment. But a combination
of blocks has the same combination of their fingerprints. This catches accidents, such as bad memory
at a helper. It is no defence against forgery; the file's signed hash is.
"""

from collections.abc import Sequence
from hashlib import shake_128

from anyk.common.gf import GF65536

FINGERPRINT_BYTES = 16


class Fingerprints:
    """Accumulates the fingerprint of each row of a fragment, over all its stripes."""

    def __init__(self, seed: int, rows: int, block_bytes: int) -> None:
        self._seed = seed
        self._sums = [bytearray(block_bytes) for _ in range(rows)]

    def add(self, stripe: int, rows: Sequence[bytes]) -> None:
        weight = _weights(f"{self._seed} {stripe}", 1)
        for total, row in zip(self._sums, rows, strict=True):
            GF65536.fold([total], weight, [row])

    def result(self) -> list[bytes]:
        starts = range(0, len(self._sums[0]), FINGERPRINT_BYTES)
        weights, prints = _weights(str(self._seed), len(starts)), []
        for total in self._sums:
            folded = bytearray(FINGERPRINT_BYTES)
            GF65536.fold([folded], weights, [total[at : at + FINGERPRINT_BYTES] for at in starts])
            prints.append(bytes(folded))
        return prints


def _weights(label: str, count: int) -> bytes:
    """None is zero, so no one wrong symbol goes unseen."""
    weights = bytearray(shake_128(label.encode()).digest(2 * count))
    weights[::2] = bytes(low | 1 for low in weights[::2])
    return bytes(weights)
