"""Lies about numbers. Each takes turns between the highest that decodes, and a plausible one."""

from msgspec.structs import replace

from anyk.common import limits
from anyk.common.data.ranges import Ranges
from anyk.common.data.rows import Block
from anyk.common.storage.holdings import Form
from anyk.common.storage.pages import Page
from anyk.common.wire.requests import Describe, Description, Query, Reply
from anyk.lab.faults.lies.liar import Liar
from anyk.node.protocol.membership.ceiling import LEAP
from anyk.node.protocol.membership.generations import LAST_GENERATION, Newest
from anyk.node.protocol.membership.sizing import Grown, size_of
from anyk.node.protocol.placement.frontiers import Frontier, Frontiers
from anyk.node.protocol.repair.healing.roll_call import Counted, Polled
from anyk.node.protocol.runtime.host import Message
from anyk.node.protocol.schemes.mix.messages import Confirm
from anyk.node.protocol.schemes.slices.dealing import Dealt
from anyk.node.protocol.spread.convergecast import Settle
from anyk.node.protocol.spread.multicast import Echo
from anyk.node.protocol.spread.tree import Place

_HIGHEST = 2**62


class Generation(Liar):
    """Announces the highest generation, and the highest that is followed."""

    def speak(self) -> None:
        self.announce(Newest(LAST_GENERATION if self.rounds % 2 else LEAP))


class Term(Liar):
    """Announces the highest election term, and the highest that is followed."""

    def speak(self) -> None:
        if self.rounds % 2:
            self.announce(Place((_HIGHEST, _HIGHEST), 0, None))
        elif self.tree:
            self.tree.place = Place((max(LEAP, self.tree.place.term[0]), 0), 0, None)
            self.tree.start_election(0)


class Count(Liar):
    """Says that every node holds each packet and is present, and that the mesh is vast."""

    def speak(self) -> None:
        size = size_of(self.host.parameters)
        vast = replace(size, storage_count=limits.NODES, source_count=limits.SOURCES)
        self.announce(Grown(replace(vast, revision=size.revision + self.rounds % 2 * 2**30)))

    def twist(self, neighbor: str, message: Message) -> Message:
        everyone = self.host.profile.parameters.storage_count
        if isinstance(message, Dealt | Settle | Echo | Confirm) and message.report:
            report = replace(message.report, holders=everyone, absent=(), interrupted=False)
            return replace(message, report=report)
        if isinstance(message, Polled | Counted) and message.tally:
            tally = replace(message.tally, storage_count=everyone, survivors=None, full_count=1)
            return replace(message, tally=tally)
        return message


class Range(Liar):
    """Says that every source has sealed far more packets, and that all of them have expired."""

    @property
    def _stop(self) -> int:
        return limits.PACKETS_IN_SERIES if self.rounds % 2 else 10_000

    def speak(self) -> None:
        if all(map(self.host.links.speaks_format_2, self.host.links.up)):
            stop, found = self._stop, self.placement.account.by_series
            frontiers = [
                Frontier(*each, stop, stop, stop, Ranges.between(0, stop)) for each in found
            ]
            self.announce(Frontiers(frontiers, 1e9))

    def describe(self, query: Describe | None = None) -> Description:
        description = super().describe(query) if query else super().describe()
        if holdings := description.holdings:
            every = Ranges.between(0, self._stop)
            forms = {Form(level, True, self.host.parameters.any): every for level in range(3)}
            claims = {"expired": self._stop, "released": self._stop, "settled": (every, every)}
            holdings.series = [replace(each, forms=forms, **claims) for each in holdings.series]
        return description


class Version(Liar):
    """Gives readers rows that name a later version of each packet."""

    serves_true_rows = False

    def answer(self, query: Query) -> Reply:
        if isinstance(reply := super().answer(query), Page):
            reply.blocks = list(map(_revised, reply.blocks))
        return reply


def _revised(block: Block) -> Block:
    return replace(block, packets=[replace(n, version=n.version + 1) for n in block.packets])
