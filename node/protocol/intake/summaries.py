"""Gives a source's packets their summaries."""

from functools import partial
from itertools import repeat

from anyk.common.data.parts import has_parts
from anyk.common.data.samples import Samples
from anyk.common.data.summary import brief, latest_times, summarize
from anyk.common.limits import KIB
from anyk.node.protocol.runtime.host import Host

# Every node stores a summary whole, so smaller packets go without, and are read for any query.
_SUMMARIZED_BYTES = 1 * KIB
# What a packet's reserve for its header has room for.
_MOST_BYTES = 160
_TOPICS = 256
# The end of an upload of this size gets a packet of its own, if it is at most that share.
_TAILED_BYTES, _TAIL_SHARE = 2 * KIB, 1 / 16


class Summaries:
    """Knows which of this boot's packets has the latest reading of each topic.

    Invariant: the reach that it gives a packet includes all of those.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._incarnation: int | None = None
        # By topic: the time, and the packet. Topics past the limit share a None, which stays.
        self._latest: dict[str | None, tuple[int, int]] = {}

    def next(self, incarnation: int, packet: int, samples: Samples, packed_bytes: int) -> bytes:
        if incarnation != self._incarnation:
            self._incarnation, self._latest = incarnation, {}
        latest = self._latest
        for topic, (time_us, is_part) in latest_times(samples).items():
            if topic not in latest and len(latest) >= _TOPICS:
                latest.setdefault(None, (time_us, packet))
            # Later parts have the time of the first, and do not replace it.
            elif topic not in latest or time_us >= latest[topic][0] + is_part:
                latest[topic] = time_us, packet
        reach = packet - min(number for _, number in latest.values())
        if packed_bytes < _SUMMARIZED_BYTES and not has_parts(samples.topics):
            return brief(reach)
        host = self._host
        keyed = partial(host.profile.identity.keyed_hash, other_key=host.keys.collector[0])
        return summarize(samples, reach, keyed, _MOST_BYTES)


def count_before_tail(host: Host, samples: Samples, packed_bytes: int) -> int:
    """How many of a source's newest readings to seal together. The rest are the latest."""
    if packed_bytes < _TAILED_BYTES:
        return len(samples)
    last_of_each = dict(zip(samples.topics or repeat(""), range(len(samples)), strict=False))
    start = min(last_of_each.values())
    is_apart = is_small_tail(host, samples[start:].size_bytes, samples.size_bytes)
    return start if is_apart else len(samples)


def is_small_tail(host: Host, tail_bytes: int, whole_bytes: int) -> bool:
    """Whether keeping them apart spares `--latest` much. Only slices can be fetched apart."""
    return host.parameters.scheme == "slices" and tail_bytes <= _TAIL_SHARE * whole_bytes
