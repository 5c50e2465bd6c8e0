"""What a node keeps in its store. The node writes it; a collector reads it off a pulled disk."""

from typing import Annotated

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.codes.discus.coding import Coding
from anyk.common.config.amendment import Amendment
from anyk.common.config.key_history import Endorsement, Rulings
from anyk.common.data.lineage import Boot
from anyk.common.data.packets import PacketId, trusted
from anyk.common.data.ranges import Ranges
from anyk.common.data.rows import Block
from anyk.common.data.samples import Samples
from anyk.common.encoding import Coordinate, Count, NodeId, Point, encode
from anyk.common.errors import DamagedError
from anyk.common.impairments import Impairments
from anyk.common.keys import Certificate, Revocation
from anyk.common.storage.store import Key, OnDamage, ReadableStore, Table

# Bounded, and so finite, since timers and keys are made of them.
Seconds = Annotated[float, Meta(ge=-1e13, le=1e13)]
Duration = Annotated[float, Meta(ge=0, le=1e13)]
# A running time. Rebuilt rows may be older than their store.
Uptime = Annotated[float, Meta(ge=-(2.0**32), le=1e13)]


class Owner(Struct, array_like=True):
    """The mesh and the node that a store belongs to."""

    mesh_key: bytes
    node: NodeId


class Setup(Struct, array_like=True):
    """What a reader of the disk needs from the node's config, in case mesh.toml is lost."""

    operator_key: bytes
    collector_key: bytes
    # The configured Parameters, as JSON. Later changes of the mesh's size are in its Size.
    parameters: str
    is_source: bool
    is_storage: bool


class Progress(Struct, array_like=True):
    """A source's counters. A packet is sealed in the same transaction that advances them."""

    incarnation: Count
    readings_journalled: Count = 0
    readings_sealed: Count = 0
    packets_sealed: Count = 0
    # Format 1 could be driven past a Count.
    last_generation: Annotated[int, Meta(ge=0)] = 0
    # On a disk that is an old copy: the next incarnation begins with this reading.
    forks_at: Count | None = None
    # After that: the incarnation before, and the number in the journal of this one's reading 0.
    former_incarnation: Count | None = None
    base: Count = 0
    # Drawn with `forks_at`, so that a copy of this disk gives the same readings the same names.
    next_incarnation: Count = 0
    # How often this disk has been taken for an old copy, since a node was last revoked.
    forks: Count = 0


# The `gaps_through` of a node that stores no rows.
FOREVER = 2**62


class Birth(Struct, array_like=True):
    """When a store was created, and which generations it may be missing packets of."""

    # The mesh's newest generation when this store was created.
    generation: Count
    # Its rows up to here may lack packets, apart from those that anti-entropy has rebuilt.
    gaps_through: Count
    refilled_through: Count = 0
    # The neighbours that this store has never been linked to.
    unmet: tuple[NodeId, ...] = ()


class Believed(Struct, array_like=True):
    """What bounds the numbers that a node takes from its neighbours."""

    # About the highest generation that it has followed. None in a store of format 1.
    generation: Count | None = None
    # How many revoked nodes it knew of when it last forgot what it had heard.
    era: Count = 0


class Retained(Struct, array_like=True):
    """The state of retention: the node's running time, and how far it has evicted."""

    # How long the node has run, over all its boots, as far as it was saved.
    uptime_s: Duration = 0.0
    # The highest generation whose rows it has evicted.
    evicted_through: Count = 0
    # Whether every generation has its entry in AGES.
    is_indexed: bool = False


class Size(Struct, array_like=True, frozen=True):
    """A mesh's known size. Within one revision, the counts and the region only grow."""

    revision: Count
    storage_count: Annotated[int, Meta(ge=1, le=2**31)]
    source_count: Annotated[int, Meta(ge=1, le=limits.SOURCES)]
    region: tuple[Coordinate, Coordinate, Coordinate, Coordinate] | None

    def merged(self, other: "Size") -> "Size":
        """The result does not depend on the order of merges, so all nodes converge on one size."""
        if self.revision != other.revision:
            return self if self.revision > other.revision else other
        region = self.region or other.region
        if self.region and other.region:
            left, bottom, right, top = zip(self.region, other.region, strict=True)
            region = min(left), min(bottom), max(right), max(top)
        storage_count = max(self.storage_count, other.storage_count)
        return Size(
            self.revision, storage_count, max(self.source_count, other.source_count), region
        )


class DiscoveredNeighbors(Struct, array_like=True):
    """Neighbours that were discovered. After a restart they count as absent, not as unknown."""

    positions: dict[NodeId, Point | None]


class CensusBudget(Struct, array_like=True):
    """When the message budget for estimating the mesh's size was, or will be, used up."""

    wall_time: Seconds
    # How far ahead that was, which bounds it if the clock is set back.
    ahead_s: Seconds


class Scrubbed(Struct, array_like=True):
    """When the store was last scrubbed. A wrong clock can only make the next scrub sooner."""

    wall_time: Seconds
    # While a scrub is under way: the generation, and then the hash of a file's name.
    has_come_to: tuple[Count, Count] | None = None


class Compared(Struct, array_like=True):
    """The generation from which a node compares its rows with those of one neighbour."""

    floor: Count


class Latest(Struct, array_like=True):
    """A source's last reading under one topic."""

    sequence: Count
    topic: str
    data: bytes
    header: bytes = b""


class Written(Struct, array_like=True):
    """The node's running time when it last added to a generation, for expiry."""

    uptime_s: Uptime
    # Not so for rebuilt rows, whose data may be older.
    is_exact: bool = False
    # Such a time only orders evictions. It is told to nobody, and expires nothing.
    is_guessed: bool = False
    # The time of day then, where rows expire. It can only bear out what a neighbour says.
    wall_time: int | None = None


class Expired(Struct, array_like=True):
    """The packets of a generation that expired a moment ago, and the running time then."""

    uptime_s: Uptime
    packets: list[PacketId]


class Batch(Struct, array_like=True):
    """A journal entry: readings that are acknowledged but not all sealed."""

    count: Count
    unpacked_bytes: Count
    samples: bytes

    def unpacked(self) -> Samples:
        if not 0 < len(samples := Samples.unpack(self.samples)) == self.count:
            raise DamagedError("its readings are not as many as it says")
        return samples


class Upload(Struct, array_like=True):
    """How many readings of a client's upload are journalled, so that resending adds none twice."""

    received: Count
    last_reading: Count
    checksum: Count


class Sealed(Struct, array_like=True):
    """A source's packet in its outbox."""

    id: PacketId
    raw: bytes
    # 0 where the key is the generation.
    generation: Count = 0


class Delivery(Struct, array_like=True):
    """A sealed packet's delivery state, kept apart so that updates do not rewrite the packet."""

    first_reading: Count
    reading_count: Count
    size_bytes: Count
    spread: bool = False
    holders: Count = 0
    owed_to: tuple[NodeId, ...] = ()
    packet: PacketId | None = None
    # The node's running time when it queued the packet, if its rows expire.
    queued_s: Uptime | None = None


class Original(Struct, array_like=True):
    """A source's own copy of a packet that is spread, or of a segment."""

    id: PacketId
    raw: bytes
    # When its oldest packet was spread. A wrong clock only moves the next compaction.
    wall_time: Seconds


class Compacted(Struct, array_like=True):
    """For each level of segments: the last generation that compaction has dealt with."""

    through: tuple[Count, Count] = (0, 0)
    # The packets that it sealed before its mesh compacted, and has yet to decode again and keep.
    unkept: Ranges = Ranges()
    incarnation: Count = 0


class Unsettled(Struct, array_like=True):
    """A source's segment that does not yet replace the packets that it holds."""

    first_generation: Count
    # When it was spread, if that missed some node.
    wall_time: Seconds | None = None
    has_waited: bool = False


class Healed(Struct, array_like=True):
    """For how few nodes a node keeps its combinations, after a disaster."""

    # The storage nodes that were left, or None if it keeps no more than usual.
    survivors: Annotated[int, Meta(ge=1)] | None = None
    # Those of the whole mesh. Nodes that are added in the place of dead ones do not raise it.
    full_count: Annotated[int, Meta(ge=1)] | None = None
    # Nodes must have been back for this long, and `repair_after_s`, before it keeps fewer again.
    keep_s: Duration = 0.0
    # That many nodes are to suffice. It follows from the counts, and is here for readers of a card.
    any_now: Count = 0
    # The storage nodes in its config when it healed, which is no hearsay.
    configured_count: Count = 0
    # That of the hearsay on which `full_count` rests.
    era: Count = 0


class Growth(Struct, array_like=True):
    """The store's size at some times, in seconds since the first. The last was at `wall_time`."""

    wall_time: Seconds
    samples: list[tuple[Seconds, Count]]


def _check_block(block: Block, key: Key) -> None:
    block.check_shape()
    generation, slot = key
    is_whole = len(block.packets) == 1 and block.is_codeword
    fits = bool(block.slicing) == (slot in SLICE_SLOTS) and (is_whole or slot not in OWN_SLOTS)
    if not (fits and block.payloads and block.generation == generation):
        raise DamagedError("rows are stored in the place of others")


def _check_packet(record: Sealed | Original, key: Key) -> None:
    """Its readers trust it, and cut it into slices."""
    raw, generation = record.raw, (isinstance(record, Sealed) and record.generation) or key[0]
    if generation > FOREVER:
        # Format 1 could seal past the last generation. Such a packet is to be sealed again.
        raw = raw.replace(encode(generation), encode(FOREVER), 1)
    packet = trusted(raw)
    if len(raw) % 2 or (packet.id, packet.generation) != (record.id, min(generation, FOREVER)):
        raise DamagedError("a packet is not the one that its record names")
    packet.abridged()


OWNER = Table(b"a", Owner, 0)
PROGRESS = Table(b"b", Progress, 0)
BIRTH = Table(b"c", Birth, 0)
DELIVERIES = Table(b"d", Delivery, 1)  # by generation
IMPAIRMENTS = Table(b"f", Impairments, 0)
# fragments.py has "g" and "h", holdings.py "e", "i", "y", "Y" and "z", tracks.py "I" and "J".
JOURNAL = Table(b"j", Batch, 1)  # by first reading
CODING = Table(b"k", Coding, 0)
LATEST = Table(b"l", Latest, 2)  # by a hash of the topic
SETUP = Table(b"m", Setup, 0)
DISCOVERED = Table(b"n", DiscoveredNeighbors, 0)
OUTBOX = Table(b"o", Sealed, 1, _check_packet)  # by generation
EXPIRED = Table(b"E", Expired, 1)  # by generation
AGES = Table(b"p", bool, 2)  # an index of WRITTEN: by its time, and then generation
CENSUS_BUDGET = Table(b"q", CensusBudget, 0)
ROWS = Table(b"r", Block, 2, _check_block)  # by generation and slot
SIZE = Table(b"s", Size, 0)
RETENTION = Table(b"t", Retained, 0)
UPLOADS = Table(b"u", Upload, 1)  # by the client's token
SCRUBBED = Table(b"v", Scrubbed, 0)
WRITTEN = Table(b"w", Written, 1)  # by generation
REVOCATIONS = Table(b"x", Revocation, 1)  # by a hash of the key
ENDORSEMENTS = Table(b"X", Endorsement, 1)  # by id
CUSTODY = Table(b"O", Sealed, 1, _check_packet)  # neighbours' packets, by a hash of the name
CUSTODY_DELIVERIES = Table(b"D", Delivery, 1)
CERTIFICATES = Table(b"C", Certificate, 2)  # by a hash of the node, and one of the key
GROWTH = Table(b"G", Growth, 0)
AMENDMENT = Table(b"A", Amendment, 0)
COMPARED = Table(b"Q", Compared, 1)  # by a hash of the neighbour
HEALED = Table(b"H", Healed, 0)
BELIEVED = Table(b"N", Believed, 0)
ORIGINALS = Table(b"K", Original, 2, _check_packet)  # by generation and level
BOOTS = Table(b"B", Boot, 2)  # by incarnation and boot
COMPACTED = Table(b"P", Compacted, 0)
UNSETTLED = Table(b"U", Unsettled, 2)  # by generation and level
SEGMENT_OUTBOX = Table(b"S", Sealed, 1, _check_packet)  # by generation and level, as one number
SEGMENT_DELIVERIES = Table(b"T", Delivery, 1)

# A generation's slots: coded rows from 0, then slices, then whole copies of others' packets, then
# the originals that some schemes keep at the source. A page goes on with a source's packet that is
# still in its outbox, and then with its ORIGINALS by level.
SLICE_SLOTS, COPY_SLOTS, OWN_SLOTS = range(2**29, 2**30), range(2**30, 2**31), range(2**31, 2**32)
OUTBOX_SLOT, FIRST_ORIGINAL_SLOT = 2**32, 2**32 + 1


def stored_rulings(store: ReadableStore, on_damage: OnDamage) -> Rulings:
    return Rulings(
        [each for _, each in REVOCATIONS.items(store, on_damage)],
        [each for _, each in ENDORSEMENTS.items(store, on_damage)],
    )
