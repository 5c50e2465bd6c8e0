"""A packet's readings with one field as syndromes, and back."""

from bisect import bisect_left
from collections.abc import Sequence
from statistics import median_low

from msgspec import Struct
from msgspec.structs import replace

from anyk.common.codes.discus.coding import Coding
from anyk.common.codes.discus.numerals import HOLE, Style, cut_numbers
from anyk.common.codes.discus.syndromes import Syndromes, decode_samples, make_syndromes, reach
from anyk.common.data.packets import Contents, Packet, Reading
from anyk.common.data.samples import Samples
from anyk.common.encoding import Codec, encode
from anyk.common.errors import DamagedError
from anyk.common.tables.fields import number_in

# A reference's keys, each with its value, in order.
Series = Sequence[tuple[float, float]]

_LARGEST_VALUE = 1e18


class Note(Struct, array_like=True, frozen=True):
    """A packet's DISCUS metadata and syndromes. A reference's note has only the coding."""

    coding: Coding
    style: Style | None = None
    syndromes: Syndromes | None = None


_NOTE: Codec[Note] = Codec(Note)


def pack(samples: Samples, coding: Coding) -> tuple[Samples, bytes]:
    """The readings with holes, and the packet's note. What cannot be coded stays as it is."""
    if coding.rate is None:
        return samples, encode(Note(coding))
    if any(HOLE in data for data in samples.data):
        return samples, b""
    cut = cut_numbers(samples.data, coding)
    if not cut.samples:
        return samples, b""
    middle, farthest = median_low(cut.samples.values()), reach(coding.rate)
    coded = {at: sample for at, sample in cut.samples.items() if abs(sample - middle) < farthest}
    data = [cut.holed[at] if at in coded else each for at, each in enumerate(samples.data)]
    note = Note(coding, cut.style, make_syndromes(list(coded.values()), coding.rate))
    return replace(samples, data=data), encode(note)


class Noted:
    """A packet with a DISCUS note, which decodes its readings given the reference's series."""

    def __init__(self, packet: Packet, contents: Contents) -> None:
        self.packet = packet
        self.note = _NOTE.decode(contents.note)
        self.coding = self.note.coding
        self.reference = self.coding.rate.reference if self.coding.rate else None
        self._readings = packet.readings_in(contents)
        has_holes = any(HOLE in each.data for each in self._readings)
        if self.reference and not (has_holes and self.note.style and self.note.syndromes):
            raise DamagedError("its syndromes do not fit its readings")

    def keys(self) -> list[float]:
        """The keys of the samples that are coded."""
        return keys_of([each for each in self._readings if HOLE in each.data], self.coding)

    def readings(self, series: Series) -> list[Reading] | None:
        """None if the reference is too far off."""
        coding, style, syndromes = self.coding, self.note.style, self.note.syndromes
        if coding.rate is None or style is None or syndromes is None:
            return self._readings
        guess = guesses(self.keys(), series, coding, style)
        # If the reference has gone wrong, the source may have stayed steady.
        for attempt in dict.fromkeys((tuple(guess), (guess[0],) * len(guess), (0,) * len(guess))):
            if samples := decode_samples(syndromes, coding.rate.bits, attempt):
                numerals = (style.write(sample, coding) for sample in samples)
                return [
                    replace(each, data=each.data.replace(HOLE, next(numerals), 1))
                    if HOLE in each.data
                    else each
                    for each in self._readings
                ]
        return None


def keys_of(readings: Sequence[Reading], coding: Coding) -> list[float]:
    """Each reading's key. A reading without one takes the key of the reading before."""
    keys, key = [], 0.0
    for reading in readings:
        if coding.key is None:
            key = reading.time_us / 1e6
        elif (found := number_in(reading.data.replace(HOLE, b"0"), coding.key)) is not None:
            key = found
        keys.append(key)
    return keys


def series_of(readings: Sequence[Reading], coding: Coding) -> Series:
    values = (number_in(reading.data, coding.field) for reading in readings)
    pairs = zip(keys_of(readings, coding), values, strict=True)
    return sorted((k, v) for k, v in pairs if v is not None and abs(v) < _LARGEST_VALUE)


def guesses(keys: Sequence[float], series: Series, coding: Coding, style: Style) -> list[int]:
    """For each key, the reference's nearest sample, in the source's own steps."""

    def nearest(key: float) -> float:
        at = bisect_left(series, (key,))
        return min(series[max(0, at - 1) : at + 1], key=lambda pair: abs(pair[0] - key))[1]

    scale = 10**coding.decimals
    return [round((nearest(k) * scale - style.offset) / coding.step) if series else 0 for k in keys]
