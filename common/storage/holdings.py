"""Holdings: which packets a node's rows name, as it tells a client and as its card shows them.

A source numbers its packets from 0 in each incarnation, so a node describes what it holds as ranges
of those numbers. The description grows with the sources and the gaps, not with the data. A segment
counts as the numbers of the packets in it, but apart from them: only rows of one level combine.
"""

from functools import reduce
from operator import and_, or_
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from anyk.common import limits
from anyk.common.data.lineage import Lineage
from anyk.common.data.packets import SEGMENT_LEVELS, PacketId
from anyk.common.data.ranges import NOTHING, Ranges
from anyk.common.encoding import Count, NodeId, encode
from anyk.common.keys import Certificate, Identity, is_signed_by
from anyk.common.storage.records import BIRTH, HEALED, Healed
from anyk.common.storage.store import ReadableStore, Table, ignore_damage

# The packets of one incarnation of one source.
Series = tuple[str, int]
# A level, and the slices that packets are cut into, or 0 if whole packets are combined.
Code = tuple[Count, Count]
Share = Annotated[int, Meta(ge=1, le=limits.SLICES)]

_WRITE_OFF_PURPOSE = b"anyk write-off\0"
_SETTLEMENT_PURPOSE = b"anyk settlement\0"


class Form(Struct, array_like=True, frozen=True, gc=False, cache_hash=True):
    """How a node holds some packets. Rows combine only with those of the same `code`."""

    level: Annotated[int, Meta(ge=0, le=SEGMENT_LEVELS[-1])]
    is_sliced: bool
    # The slices that a packet was cut into. If it is not sliced: the nodes that decoding takes.
    needed: Annotated[int, Meta(ge=1, le=limits.NODES)]
    # How many of those this node stands for.
    share: Share = 1

    @property
    def code(self) -> Code:
        return self.level, self.needed if self.is_sliced else 0

    @property
    def nodes_needed(self) -> int:
        """If all hold it so."""
        return -(-self.needed // self.share)


class Holding(Struct, array_like=True, gc=False):
    """What one node holds, and knows, of one series of packets.

    Invariant: `forms` never names a packet that the rows do not. It may leave some out. Of the
    forms of one code, only one has any given number.
    """

    source: NodeId
    incarnation: Count
    # At least this many packets were sealed.
    known: Count = 0
    # Those below this number were let go by `when_full` or `keep_for_s`, unless they are held.
    released: Count = 0
    # Those below this number are older than `keep_for_s`.
    expired: Count = 0
    forms: dict[Form, Ranges] = {}
    # By level from 1: the numbers whose segments are settled.
    settled: tuple[Ranges, Ranges] = Ranges(), Ranges()
    # Numbers that two packets may bear, from copies of a card. No segment replaces those.
    contested: Ranges = Ranges()
    # The part of `released` that is no hearsay: this node has let go of the packet before it.
    dropped: Count = 0
    # By share, where that was more than one: those that it has let go of.
    dropped_shares: dict[Share, Ranges] = {}

    @property
    def witnessed(self) -> int:
        """The part of `known` that is no hearsay."""
        return max(self.dropped, *(each.stop for each in (*self.forms.values(), *self.settled)))

    @property
    def series(self) -> Series:
        return self.source, self.incarnation

    @property
    def levels(self) -> list[Ranges]:
        """What it holds at each level, in any form."""
        levels = [NOTHING, NOTHING, NOTHING]
        for form, numbers in self.forms.items():
            levels[form.level] = (
                levels[form.level] | numbers if levels[form.level].bounds else numbers
            )
        return levels

    def add(self, form: Form, numbers: Ranges) -> None:
        """They take the place of other forms of the same code. Old ranges may be forgotten."""
        for other in [each for each in self.forms if each != form and each.code == form.code]:
            self._take(other, numbers)
        self.forms[form] = bounded(self.forms.get(form, NOTHING) | numbers)

    def drop(self, level: int, slice_count: int | None, numbers: Ranges) -> bool:
        """From one code, or else all of the level. Returns whether it held any of them."""
        held = [
            form
            for form, its in self.forms.items()
            if form.level == level and slice_count in (None, form.code[1]) and its & numbers
        ]
        for form in held:
            self._take(form, numbers)
        return bool(held)

    def _take(self, form: Form, numbers: Ranges) -> None:
        if left := self.forms[form] - numbers:
            self.forms[form] = left
        else:
            del self.forms[form]

    def note_shares_dropped(self, level: int, numbers: Ranges) -> None:
        """Called while it still holds them."""
        for form, held in self.forms.items():
            if form.level == level and form.share > 1 and (gone := held & numbers):
                shares = self.dropped_shares
                shares[form.share] = bounded(shares.get(form.share, NOTHING) | gone)

    def share_dropped(self, number: int) -> int:
        return max((s for s, each in self.dropped_shares.items() if number in each), default=1)

    def held_from(self, level: int) -> Ranges:
        """At that level or a higher one."""
        return reduce(or_, self.levels[level:], Ranges())

    def superseded(self, level: int) -> Ranges:
        """Numbers whose rows of that level the mesh no longer needs."""
        return reduce(or_, self.settled[level:], Ranges()) - self.contested

    def obsolete(self, level: int) -> Ranges:
        """Those of them whose replacement this node holds."""
        replaced = map(and_, self.settled[level:], self.levels[level + 1 :])
        return reduce(or_, replaced, Ranges()) - self.contested

    def supersedes(self, name: PacketId) -> bool:
        return any(self.settled) and not name.numbers - self.superseded(name.level)


def bounded(numbers: Ranges) -> Ranges:
    """Forgetting the oldest ranges understates what is held or settled, which is safe."""
    most = 2 * limits.HELD_RANGES
    return Ranges(numbers.bounds[-most:]) if len(numbers.bounds) > most else numbers


class Settlement(Struct, array_like=True, frozen=True):
    """A source's signed word that segments of one level are spread, and replace what they hold."""

    source: NodeId
    incarnation: Count
    level: Annotated[int, Meta(ge=1, le=SEGMENT_LEVELS[-1])]
    # Each settlement repeats the earlier ones, so a node that missed some needs only the last.
    numbers: Ranges
    # No row that the newest of the segments replaces is older.
    first_generation: Count
    lineage: Lineage = Lineage()
    signature: bytes = b""

    def holds(self, name: PacketId) -> bool | None:
        """Whether its segments hold that packet or segment, or a namesake. None if it is silent."""
        if name.level >= self.level or name.numbers - self.numbers:
            return None
        boot = self.lineage.boot_of(name.sequence)
        return None if boot is None else boot == name.boot

    def signed(self, source: Identity) -> "Settlement":
        return replace(self, signature=source.sign(self._statement()))

    def is_signed_by(self, source: Certificate) -> bool:
        is_its = source.node == self.source
        return is_its and is_signed_by(source.public_key, self._statement(), self.signature)

    def _statement(self) -> bytes:
        return _SETTLEMENT_PURPOSE + encode(replace(self, signature=b""))


class Loss(Struct, array_like=True, frozen=True):
    """The packets and the readings of one series that cannot be recovered."""

    source: NodeId
    incarnation: Count
    packets: Ranges
    readings: Ranges


class WriteOff(Struct, array_like=True, frozen=True):
    """The operator's signed word that these losses are accepted. It deletes nothing."""

    time_us: Count
    # Up to this one, a generation of which nothing is left is accepted as lost too.
    generation: Count
    losses: Annotated[tuple[Loss, ...], Meta(max_length=limits.SERIES)]
    signature: bytes

    @classmethod
    def issue(
        cls, operator: Identity, time_us: int, generation: int, losses: tuple[Loss, ...]
    ) -> "WriteOff":
        signature = operator.sign(_WRITE_OFF_PURPOSE + encode((time_us, generation, losses)))
        return cls(time_us, generation, losses, signature)

    def is_signed_by(self, operator_key: bytes) -> bool:
        statement = _WRITE_OFF_PURPOSE + encode((self.time_us, self.generation, self.losses))
        return is_signed_by(operator_key, statement, self.signature)


class Keeping(Struct, array_like=True, frozen=True):
    """When a node lets rows go: at this age, and at this size of its store. None is never."""

    for_s: float | None = None
    up_to_bytes: Count | None = None

    def outlasts(self, other: "Keeping", *, is_expired: bool) -> bool:
        """Whether it may well have kept what the other has expired, or else evicted."""
        if is_expired or other.up_to_bytes is None:
            return other.for_s is not None and (self.for_s is None or self.for_s > other.for_s)
        return self.up_to_bytes is None or self.up_to_bytes > other.up_to_bytes


class Acquaintance(Struct, array_like=True, frozen=True):
    """A neighbour's store, as last heard."""

    keeping: Keeping
    # Whether any card of that node had been linked to all of its neighbours.
    has_met_all: bool
    # Whether it has heard, over any number of hops, of a node that expires rows.
    knows_of_expiry: bool = False


class Acquainted(Struct, array_like=True):
    """What a node keeps, and what it remembers of its neighbours."""

    own: Keeping
    neighbors: Annotated[dict[NodeId, Acquaintance], Meta(max_length=limits.NEIGHBORS)]


SeriesList = Annotated[list[Holding], Meta(max_length=limits.SERIES)]
WriteOffs = Annotated[
    list[WriteOff], Meta(max_length=limits.WRITE_OFFS * (limits.REPLACEMENTS + 1))
]


class Holdings(Struct, array_like=True):
    """All that one node says about the readings that it holds."""

    series: SeriesList
    # False where the scheme gives a node a random part of the packets. It then lists segments only.
    lists_packets: bool
    write_offs: WriteOffs
    # Neighbours that it has never been linked to since its store was new.
    unmet: Annotated[tuple[NodeId, ...], Meta(max_length=limits.NEIGHBORS)]
    acquainted: Acquainted
    is_full: bool = False
    # Where it has healed: it keeps enough for this many nodes to suffice. Else 0.
    any_now: Count = 0


class Recount(Struct, array_like=True):
    """How far a node has come in reading its holdings off its rows."""

    lists_packets: bool
    # None when it has read them all.
    next_generation: Count | None
    # A format-1 store evicted by generation, up to this one. It is 0 once that is translated.
    evicted_through: Count = 0


HOLDINGS = Table(b"e", Holding, 1)  # by a hash of the series
ACQUAINTED = Table(b"z", Acquainted, 0)
RECOUNT = Table(b"i", Recount, 0)
WRITE_OFFS = Table(b"y", WriteOff, 1)  # by a hash of the signature
SETTLEMENTS = Table(b"Y", Settlement, 2)  # by a hash of the series, and level


def read_holdings(card: ReadableStore) -> Holdings | None:
    """None for a store of format 1, which keeps no account."""
    recount, birth = RECOUNT.get(card), BIRTH.get(card)
    if recount is None or recount.evicted_through:
        return None
    return Holdings(
        [each for _, each in HOLDINGS.items(card, ignore_damage)],
        recount.lists_packets,
        [each for _, each in WRITE_OFFS.items(card, ignore_damage)],
        birth.unmet if birth else (),
        next(
            (each for _, each in ACQUAINTED.items(card, ignore_damage)), Acquainted(Keeping(), {})
        ),
        any_now=(HEALED.get(card) or Healed()).any_now,
    )
