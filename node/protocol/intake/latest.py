"""A source's last reading under each topic, which is what it contributes to an average."""

import zlib

from anyk.common.data.parts import has_parts
from anyk.common.data.samples import Samples
from anyk.common.data.topics import topic_matches
from anyk.common.errors import DamagedError
from anyk.common.storage.records import JOURNAL, LATEST, Latest
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Host

TOPICS = 32


class LatestReadings:
    """A last-value cache of the TOPICS most recently used topics.

    It is saved on a seal or an update, not on each batch, which saves an SD card one page write a
    batch. After a restart, the newer values are replayed from the journal.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        stored = (record for _, record in LATEST.items(host.store, host.discard_damaged))
        self._by_topic = {each.topic: each for each in sorted(stored, key=lambda x: x.sequence)}
        self._unsaved: dict[str, None] = {}
        for (first,), batch in JOURNAL.items(host.store, host.discard_damaged):
            try:
                self.note(first, batch.unpacked())
            except DamagedError as error:
                # The journal takes a batch that is gone for a damaged one.
                host.warn("records_damaged", f"a batch of the journal was dropped: {error}")
                JOURNAL.delete(host.store, (first,))

    def find(self, topic_filter: str | None) -> Latest | None:
        for topic, latest in reversed(self._by_topic.items()):
            if topic_filter is None or topic_matches(topic_filter, topic):
                return latest
        return None

    def note(self, first: int, samples: Samples) -> None:
        topics = samples.topics
        last_of = dict(zip(topics, range(len(topics)), strict=True)) or {"": len(samples) - 1}
        last_of = {topic: at for topic, at in last_of.items() if not has_parts([topic])}
        for topic in sorted(last_of, key=last_of.__getitem__)[-TOPICS:]:
            self._by_topic.pop(topic, None)
            at = last_of[topic]
            header = next(samples[at : at + 1].header_of_each())
            self._by_topic[topic] = Latest(first + at, topic, samples.data[at], header)
            self._unsaved[topic] = None
        for topic in forget_oldest(self._by_topic, TOPICS):
            self._unsaved.pop(topic, None)
            LATEST.delete(self._host.store, _key(topic))

    def revise(self, first: int, data: list[bytes]) -> None:
        for topic, latest in self._by_topic.items():
            if 0 <= latest.sequence - first < len(data):
                latest.data, self._unsaved[topic] = data[latest.sequence - first], None
        self.save()

    def save(self) -> None:
        for topic in self._unsaved:
            LATEST.put(self._host.store, _key(topic), self._by_topic[topic])
        self._unsaved = {}


def _key(topic: str) -> tuple[int, int]:
    return zlib.crc32(topic.encode()), zlib.adler32(topic.encode())
