"""What readings cost at a steady pace, in a mesh with the default scheme and compaction.

Packets and segments are sized by really packing the readings. The constants are measured, and a
test compares the results with the simulator's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from random import Random

from anyk.common.codes.segments import compress
from anyk.common.config.settings import Parameters, Tuning
from anyk.common.data.samples import Samples
from anyk.common.data.slices import slice_bytes
from anyk.node.protocol.compaction.compactor import PERIODS
from anyk.node.protocol.schemes.slices.scheme import usual_gather_s
from anyk.node.protocol.store.row_store import SHARED_BYTES

_DAY_S = 86_400.0
# What sealing adds to packed readings, and the part of that which a packet's abridging leaves.
_SEALING_BYTES, _ABRIDGED_SEALING_BYTES = 235, 115
# On a disk: a segment's name, and the key, head and checksum of a record. Small slices share one.
_NAME_BYTES, _RECORD_BYTES = 28, 42
# On a link: a frame's header, a packet's label, and all else that a deal or a lift takes.
_FRAME_BYTES, _LABEL_BYTES, _DEAL_BYTES, _LIFT_BYTES = 30, 13, 45, 50
# A challenge and its proof, with their frames.
_PROOF_BYTES = 400
# The share of the nodes beyond the busiest link is about this over √n, and within those bounds. A
# small mesh splits in two at its root, and a large one, whose root is in the middle, in four.
_BEYOND, _LEAST_BEYOND, _MOST_BEYOND = 1.4, 1 / 4, 1 / 2
# What the kernel writes for the commit of a reading, and for any other small one.
_READING_COMMIT_BYTES, _COMMIT_BYTES = 4100, 7000
# How often each byte of a large commit is written.
_TIMES_WRITTEN = 2
# Readings arrive this unevenly, which is most of what their times cost.
_JITTER_US = 4000
# Longer runs compress no better.
SAMPLED_READINGS, _SAMPLED_BYTES = 4096, 2**20


@dataclass(frozen=True)
class SensorCosts:
    """All are for one node or one link, in bytes a day, apart from the days."""

    disk_bytes_per_day: int
    days_until_full: float
    busiest_link_bytes_per_day: int
    card_writes_bytes_per_day: int


def sensor_costs(
    readings: Sequence[bytes], every_s: float, parameters: Parameters, store_bytes: int
) -> SensorCosts:
    """`readings` are consecutive ones of one source. Every source is taken to send the like."""
    sources, slice_count = parameters.source_count, parameters.any
    per_day, period_s = _DAY_S / every_s, parameters.compact_after_s or _DAY_S
    packets = min(per_day, _DAY_S / parameters.epoch_s)
    packet_bytes = _packed_bytes(readings, per_day / packets, every_s, compacts=False)
    # For each level: segments a day from one source, and their size.
    levels = [
        (_DAY_S / span_s, _packed_bytes(readings, span_s / every_s, every_s, compacts=True))
        for span_s in (max(every_s, period_s * each) for each in PERIODS.values())
    ]

    def on_disk(count: float, size: float) -> float:
        one_slice: float = (
            slice_bytes(round(size) + _ABRIDGED_SEALING_BYTES, slice_count) + _NAME_BYTES
        )
        one_slice += _RECORD_BYTES / max(1, min(sources, SHARED_BYTES // one_slice))
        return count * (sources * one_slice + size + _SEALING_BYTES + _RECORD_BYTES)

    units = [(packets, packet_bytes), *levels]
    gather_s = max(usual_gather_s(parameters), parameters.epoch_s * (sources == 1))
    deals = _DAY_S / gather_s * -math.expm1(-sources * packets * gather_s / _DAY_S)
    fresh, *compacted = (
        n * sources * (size + _ABRIDGED_SEALING_BYTES + _LABEL_BYTES) for n, size in units
    )
    beyond = min(max(_BEYOND / math.sqrt(parameters.storage_count), _LEAST_BEYOND), _MOST_BEYOND)
    # Segments go down whole, and packets as one combination for each node beyond.
    dealt = min(1.0, beyond * parameters.storage_count / slice_count)
    lifts = beyond * sources * packets
    link = (dealt + beyond) * fresh + (1 + beyond) * sum(compacted)
    link += lifts * (_LIFT_BYTES + _FRAME_BYTES)
    link += deals * (_DEAL_BYTES + 3 * _FRAME_BYTES) + min(lifts, deals) * 3 * _FRAME_BYTES
    link += 2 * _FRAME_BYTES * max(0.0, _DAY_S / Tuning().probe_s - deals)
    # The M + 1 nearest prove each segment. The busiest link has twice the average of their hops.
    crossings = (slice_count + 1) ** 1.5 / (2 * parameters.storage_count)
    link += sum(n for n, _ in levels) * sources * crossings * _PROOF_BYTES
    # A source commits each reading, and then each packet as it seals it and as it is spread.
    commits = per_day * _READING_COMMIT_BYTES + (deals + 2 * packets) * _COMMIT_BYTES
    bulk = sum(on_disk(*each) for each in units) + 2 * packets * packet_bytes
    disk = on_disk(*levels[-1])
    return SensorCosts(
        round(disk),
        round(store_bytes / disk, 1),
        round(link),
        round(commits + _TIMES_WRITTEN * bulk),
    )


def incompressible(size_bytes: int) -> list[bytes]:
    rng, count = Random(0), min(SAMPLED_READINGS, _SAMPLED_BYTES // max(1, size_bytes))
    return [rng.randbytes(size_bytes) for _ in range(max(1, count))]


def _packed_bytes(
    readings: Sequence[bytes], count: float, every_s: float, *, compacts: bool
) -> float:
    """The size of that many readings. If there are fewer, it is scaled up from those."""
    sizes = accumulate(map(len, readings[: min(max(1, round(count)), SAMPLED_READINGS)]))
    taken, rng = max(1, sum(size <= _SAMPLED_BYTES for size in sizes)), Random(0)
    times_us = [
        round(1.8e15 + at * every_s * 1e6 + rng.uniform(0, _JITTER_US)) for at in range(taken)
    ]
    samples = Samples(list(readings[:taken]), times_us)
    return len(compress(samples) if compacts else samples.pack()) * max(1, count) / taken
