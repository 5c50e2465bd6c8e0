"""Learns from collected readings the least rate at which DISCUS would have decoded them all."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from anyk.common.codes.discus.coding import BLOCK_SAMPLES, MOST_BITS, Coding, Rate
from anyk.common.codes.discus.numerals import cut_numbers
from anyk.common.codes.discus.packing import Series, guesses, keys_of
from anyk.common.data.packets import Reading

_CORRECTION_BITS = 32
_JUMPS_IN_WINDOWS = (0.5, 1, 2, 4, 16, None)


@dataclass(frozen=True)
class Learned:
    """A learned rate, and its estimated cost."""

    rate: Rate
    # Without the checksum.
    bits_per_sample: float


def learn_rate(
    readings: Sequence[Reading], references: Mapping[str, Series], coding: Coding, packet_size: int
) -> Learned | None:
    """For packets of up to `packet_size` readings, wherever they start. None without samples."""
    cut = cut_numbers([each.data for each in readings], coding)
    if not cut.samples:
        return None
    keys, samples = keys_of([readings[at] for at in cut.samples], coding), [*cut.samples.values()]
    window = min(packet_size, BLOCK_SAMPLES, len(samples))
    options = (
        option
        for name, series in references.items()
        for option in _options(
            name,
            np.array(samples, float),
            np.array(guesses(keys, series, coding, cut.style), float),
            window,
        )
    )
    return min(options, key=lambda each: each.bits_per_sample, default=None)


def _options(
    reference: str, samples: NDArray[np.float64], guessed: NDArray[np.float64], window: int
) -> Iterator[Learned]:
    steps, misses = np.abs(np.diff(samples)), np.abs(samples - guessed)
    # The decoder tries the reference's steps, and also none at all.
    surprises = np.abs(np.diff(samples - guessed)), steps
    for bits in range(1, MOST_BITS + 1):
        half = 2 ** (bits - 1)
        for_first = int(misses.max() >= half)
        for windows in _JUMPS_IN_WINDOWS:
            jump = None if windows is None else int(2 * windows * half) - 1
            is_jump = steps > (np.inf if jump is None else jump)
            unforeseen = min(
                _most_in_a_row((each >= half) & ~is_jump, window) for each in surprises
            )
            corrections = min(for_first + unforeseen, BLOCK_SAMPLES)
            share = corrections / window + is_jump.sum() / len(samples)
            cost = bits + min(_CORRECTION_BITS * share, _CORRECTION_BITS / 2)
            yield Learned(Rate(reference, bits, corrections, jump), float(cost))


def _most_in_a_row(flags: NDArray[np.bool_], window: int) -> int:
    totals = np.concatenate([[0], np.cumsum(flags)])
    width = min(window, len(flags))
    return int((totals[width:] - totals[: len(totals) - width]).max())
