"""Losses that the operator has accepted. Every node keeps them, and passes them on."""

from collections.abc import Iterable

from anyk.common import limits
from anyk.common.data.packets import PacketId
from anyk.common.data.ranges import Ranges
from anyk.common.encoding import encode, short_digest
from anyk.common.storage import holdings
from anyk.common.storage.holdings import WRITE_OFFS, Series, WriteOff
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners


class WrittenOff(Message, tag=41):
    """To a neighbour: write-offs that it may not have."""

    write_offs: holdings.WriteOffs


class WriteOffs:
    """Stores and floods write-offs.

    Invariant: each one in `all` is accepted by the host's keys. Others stay on the disk, since
    their endorsement may be on its way.
    """

    def __init__(self, host: Host) -> None:
        self.on_news: Listeners[[]] = Listeners()
        self._host = host
        self._load()
        host.handle(WrittenOff, lambda _, message: self.learn(message.write_offs))
        host.links.on_up.append(self.tell_all)
        host.on_operator_news.append(self._review)

    def tell_all(self, neighbor: str) -> None:
        self._tell([neighbor], self.all)

    def packets_of(self, series: Series) -> Ranges:
        return self._packets.get(series, Ranges())

    def __contains__(self, name: PacketId) -> bool:
        """A segment is lost if any of its packets is."""
        return bool(name.numbers & self.packets_of(name.series))

    def learn(self, write_offs: Iterable[WriteOff]) -> str | None:
        """Returns why one of them was refused, if one was."""
        host, count, refusal = self._host, len(self.all), None
        for each in (each for each in write_offs if each not in self.all):
            # One that is refused must not keep out those behind it, which may be endorsed.
            if reason := self._refusal(each):
                host.warn("write_offs_rejected", refusal := reason)
            else:
                WRITE_OFFS.put(host.store, (short_digest(each.signature),), each)
                self._add(each)
        if news := self.all[count:]:
            self._tell(host.links.up, news)
            self.on_news.notify()
        return refusal

    def _refusal(self, write_off: WriteOff) -> str | None:
        """Each key has limits of its own, so that a thief cannot use up the next one's."""
        keys = self._host.keys
        if not keys.accepts(write_off):
            return "a write-off lacks the operator's signature"
        if keys.is_endorsed(write_off):
            return None
        own = [each for each in self.all if not keys.is_endorsed(each)]
        if len(own) >= limits.WRITE_OFFS:
            return f"it has {limits.WRITE_OFFS} write-offs, which is the limit"
        if sum(len(encode(each)) for each in (*own, write_off)) > limits.WRITE_OFF_BYTES:
            return f"its write-offs would be over the limit of {limits.WRITE_OFF_BYTES:,} bytes"
        return None

    def _load(self) -> None:
        host = self._host
        self.all: list[WriteOff] = []
        # Generations up to this one may be lost without a trace.
        self.generation = 0
        self._packets: dict[Series, Ranges] = {}
        for _, each in WRITE_OFFS.items(host.store, host.discard_damaged):
            if host.keys.still_accepts(each):
                self._add(each)

    def _review(self) -> None:
        before = self.all
        self._load()
        self._tell(self._host.links.up, [each for each in self.all if each not in before])
        self.on_news.notify()

    def _add(self, write_off: WriteOff) -> None:
        self.all.append(write_off)
        self.generation = max(self.generation, write_off.generation)
        for loss in write_off.losses:
            series = loss.source, loss.incarnation
            self._packets[series] = self.packets_of(series) | loss.packets

    def _tell(self, neighbors: Iterable[str], write_offs: list[WriteOff]) -> None:
        if write_offs:
            told = filter(self._host.links.speaks_format_2, neighbors)
            self._host.send_to_each(told, WrittenOff(write_offs))
