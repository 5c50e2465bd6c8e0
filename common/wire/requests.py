"""What a client may ask of a node, and what comes back."""

from typing import Annotated, Literal, TypeVar

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.codes.discus.coding import Coding
from anyk.common.config.amendment import Amendment
from anyk.common.config.key_history import EndorsementIds, EndorsementList, RevocationList, Rulings
from anyk.common.data.ranges import Ranges
from anyk.common.data.rows import Block
from anyk.common.data.samples import Samples
from anyk.common.data.selection import Selection, Sources
from anyk.common.encoding import Codec, Count, NodeId, encode
from anyk.common.errors import DamagedError
from anyk.common.impairments import Impairments, Share
from anyk.common.keys import Certificate
from anyk.common.storage.fragments import FileList, FileQuery, FileState, Stripe
from anyk.common.storage.holdings import Holdings, WriteOff
from anyk.common.storage.pages import Codewords, Cursor, Listing, PackedPage, Page, Sightings
from anyk.common.storage.records import Size
from anyk.common.storage.tracks import REMEMBERED_TRACKS, Place, Track
from anyk.common.wire.audits import Challenge, Proof, Suspicions
from anyk.common.wire.averages import Averaged, Question
from anyk.common.wire.file_requests import (
    FileOrder,
    FileSummaries,
    HeartbeatReply,
    HolderRequest,
    RepairNow,
    RepairProgress,
)

WIRE_VERSION = 1
# One of the problems in a Description.
NO_ROOM_TO_HEAL = "it has no room to heal; free space or raise store_bytes"

Path = Annotated[list[NodeId], Meta(max_length=limits.ROUTE_HOPS)]
# A random number for each boot, and how many times the rows have changed since.
Mark = tuple[Count, Count]


class Describe(Struct, array_like=True, tag=1):
    """Asks for a node's state. Answered by a Description."""

    # Without the holdings, for those who poll.
    is_brief: bool = False
    # With the readings that a source cannot get out, for a collector.
    with_journal: bool = False
    # With the holdings of these sources alone, and without counters.
    sources: Sources | None = None


class Fetch(Struct, array_like=True, tag=2):
    """Asks for rows from `start` to before generation `stop`. Answered by a Page."""

    start: Cursor
    stop: Count | None = None
    # Without certificates and the source's own copies.
    is_bare: bool = False
    # Answered by a PackedPage.
    is_packed: bool = False
    selection: Selection | None = None


class Inventory(Struct, array_like=True, tag=7):
    """Answered by a Listing from generation `start` on, of at least what changed `since`."""

    start: Count
    since: Mark | None


class Seek(Struct, array_like=True, tag=8):
    """Answered by Sightings of each source's packets, from the generation given for it on."""

    start: Count
    # None asks for the packets that may hold the latest readings of the selection.
    sources: Annotated[dict[NodeId, Count], Meta(max_length=limits.SOURCES)] | None
    selection: Selection | None = None


class Tap(Struct, array_like=True, tag=9):
    """Answered by the Codewords from number `start` on, if the scheme serves sinks."""

    start: Count


class Replace(Struct, array_like=True, tag=10):
    """New data for readings from `first_reading` on, as far as one packet holds them.

    It applies only to that `version` of the packet, so a late copy of a request undoes nothing.
    Answered by Replaced.
    """

    first_reading: Count
    data: Annotated[list[bytes], Meta(min_length=1)]
    version: Count


class Average(Struct, array_like=True, tag=11):
    """Starts gossip, or asks for its progress if `token` is known. Answered by Averaged."""

    token: Count
    question: Question


class Correlate(Struct, array_like=True, tag=23):
    """How the source is to code the packets that it seals from now on. Answered by Done."""

    coding: Coding | None


class Revoke(Struct, array_like=True, tag=25):
    """The node passes these on to the whole mesh. Answered by Done."""

    revocations: RevocationList
    endorsements: EndorsementList = []


class ListRulings(Struct, array_like=True, tag=36):
    """Answered by Rulings: all revocations, and some endorsements other than these, if any."""

    known: EndorsementIds


class Append(Struct, array_like=True, tag=3):
    """Readings `offset` onward of the upload named `token`. Safe to repeat. Answered by Stored."""

    token: Count
    offset: Count
    samples: Samples
    # More follows at once, so a half-empty packet is not worth sealing yet.
    more: bool = False
    # Of the readings before these, to catch an upload that is resumed with other input.
    checksum: Annotated[int, Meta(ge=0, lt=2**32)] | None = None
    # For rows of a file or pipe, which the source is to remember.
    place: Place | None = None


class ListTracks(Struct, array_like=True, tag=30):
    """Asks a source which files it remembers. Answered by a TrackList."""


class FindRows(Struct, array_like=True, tag=31):
    """Asks a source for pages of digests, from a track and position on. Answered by FoundRows."""

    start: tuple[Count, Count]
    # Only pages that have one of these digests. None asks for all.
    wanted: Annotated[bytes, Meta(max_length=limits.PAGE_BYTES)] | None
    # Tracks to pass over.
    without: Annotated[list[Count], Meta(max_length=REMEMBERED_TRACKS)]


class Seal(Struct, array_like=True, tag=4):
    """Seal the journal now, not at the end of the epoch. Answered by a Description."""

    # For a node that is being retired: refuse further readings for this long.
    closes_for_s: Annotated[float, Meta(ge=0, le=3600)] | None = None


class Accept(Struct, array_like=True, tag=26):
    """The node passes this write-off on to the whole mesh. Answered by Done."""

    write_off: WriteOff


class Keep(Struct, array_like=True, tag=27):
    """Rows to store, from an archive or from a node that is being retired. Answered by Kept."""

    blocks: list[Block]
    # Rows that an archive has as well are the first to be evicted.
    is_archived: bool = False


class Compact(Struct, array_like=True, tag=28):
    """Compacts now, or asks how far that is if `token` is known. Answered by Compacting."""

    token: Count
    # First every source makes its segments. Then every node drops what they replace.
    step: Literal["segments", "sweep"]


class Amend(Struct, array_like=True, tag=29):
    """The node passes this on to the whole mesh, and starts afresh with it. Answered by Done."""

    amendment: Amendment


class Impair(Struct, array_like=True, tag=5):
    """Replaces the node's impairments. Answered by a Description."""

    impairments: Impairments


class Corrupt(Struct, array_like=True, tag=6):
    """Damages about this share of the node's stored rows. Answered by a Description."""

    seed: Count
    share: Share


class SourceState(Struct):
    """A source's counts of readings and packets. It is a map: its field names are on the wire."""

    incarnation: Count
    readings_acknowledged: Count
    readings_pending: Count
    # Every reading before this one is spread.
    first_pending_reading: Count
    packets_sealed: Count
    packets_pending: Count
    packets_owed: Count
    # Why the pending packets are not getting out, if they are not.
    obstacle: str | None
    # The numbers of this incarnation's packets that are not yet spread.
    pending_packets: Ranges = Ranges()
    # If it found its disk to be an old copy: the incarnation that it had until then.
    former_incarnation: Count | None = None

    def continues(self, incarnation: int) -> bool:
        """Whether it still has the journal that acknowledged readings under that incarnation."""
        return incarnation in (self.incarnation, self.former_incarnation)


class Unsealed(Struct, array_like=True):
    """Readings from a source's journal, encrypted by it to the collector."""

    certificate: Certificate
    # An incarnation, the number of the first reading, and the packed samples.
    encrypted: bytes


class Description(Struct, array_like=True, tag=1):
    """A node's state: its links, generations, health and counters."""

    node: NodeId
    linked: Annotated[list[NodeId], Meta(max_length=limits.NEIGHBORS)]
    newest_generation: Count
    born_in_generation: Count
    # It may lack packets up to this generation, since its store began later.
    gaps_through: Count
    source: SourceState | None
    evicted_through: Count
    store_bytes: Count
    # What keeps data from making progress here. None means healthy.
    problems: list[str]
    mark: Mark
    # Since the boot that the mark names.
    counters: dict[str, int]
    # None where fault orders are not allowed.
    impairments: Impairments | None
    # Its estimate of the mesh's size, and the M that it stores for.
    size: Size
    any: Count
    # How many files it holds fragments of.
    files: Count
    revocations: Count
    # For each of `linked`, since the boot.
    bytes_sent_to: Annotated[list[Count], Meta(max_length=limits.NEIGHBORS)]
    # None in a brief description, and from a node that runs format 1.
    holdings: Holdings | None = None
    unsealed: Unsealed | None = None
    # Neighbours' packets that it has yet to spread for them.
    packets_in_custody: Count = 0
    # Packets that it knows of and ought to hold.
    packets_lacking: Count = 0
    # At the recent rate. None in a brief description, and if the store is not growing.
    days_until_full: Annotated[float, Meta(ge=0, le=1e30)] | None = None
    # Packets of which it has yet to store more combinations. 0 in a brief description.
    packets_to_heal: Count = 0
    # Mesh-wide files of which it does not yet hold its share.
    files_to_heal: Count = 0
    # The number of the parameters in force.
    amendment: Count = 0
    # How many nodes it aims to have suffice. 0 from a node that runs format 1.
    any_now: Count = 0
    # Empty in a brief description.
    suspicions: Suspicions = []
    endorsements: Count = 0
    # For how much longer it floods its packets, because a member may be lying.
    floods_for_s: Count = 0


class Stored(Struct, array_like=True, tag=3):
    """The upload's first `received` readings are on disk, all numbered below `next_reading`."""

    received: Count
    incarnation: Count
    next_reading: Count
    # How many of this batch were there already.
    repeated: Count = 0
    former_incarnation: Count | None = None


class TrackList(Struct, array_like=True, tag=20):
    """All that a source has, beginning with the one that grew longest ago."""

    tracks: Annotated[list[Track], Meta(max_length=REMEMBERED_TRACKS)]


class FoundRows(Struct, array_like=True, tag=21):
    """Pages of digests, each after its track and position, and where to go on, if anywhere."""

    pages: list[tuple[Count, Count, bytes]]
    next: tuple[Count, Count] | None


class Kept(Struct, array_like=True, tag=17):
    """The rows are on disk. Those at these places in the request were there before."""

    repeated: list[Count]


class Compacting(Struct, array_like=True, tag=18):
    """How far a node has come with a Compact."""

    is_done: bool
    store_bytes: Count
    # Its segments that missed some node, and so replace nothing yet.
    segments_unsettled: Count
    # Why its segments are not getting out, if they are not.
    obstacle: str | None


class Replaced(Struct, array_like=True, tag=7):
    """That many readings now have the new data. If none, ask again with this `version`."""

    count: Count
    version: Count


class Found(Struct, array_like=True, tag=16):
    """The result of a route search: the path to the node, or None if none was found."""

    path: Path | None


class Done(Struct, array_like=True, tag=12):
    """The reply to a request that succeeded and has nothing to return."""


class Refusal(Struct, array_like=True, tag=0):
    """The reply to a request that was not carried out, with the reason."""

    reason: str
    # The same request may succeed later.
    temporary: bool = False
    # The step of the path that could not be taken, if that is the reason.
    broken_link: tuple[NodeId, NodeId] | None = None
    # The request was not looked at, because too many came.
    is_too_soon: bool = False


# Nodes relay queries for one another. Orders need a direct connection.
Query = (
    Challenge | Describe | Fetch | Inventory | Seek | Tap | ListRulings | FileQuery | HolderRequest
)
Order = (
    Accept
    | Amend
    | Append
    | Keep
    | Average
    | Compact
    | Correlate
    | FindRows
    | ListTracks
    | Replace
    | Revoke
    | Seal
    | Impair
    | Corrupt
    | FileOrder
    | RepairNow
)
Request = Query | Order
_FileReply = FileState | FileList | Stripe | HeartbeatReply | FileSummaries | RepairProgress | Found
_RowReply = Page | PackedPage | Listing | Sightings | Codewords | Kept | Compacting | Proof
_SourceReply = Stored | Replaced | TrackList | FoundRows
Reply = Averaged | Description | _SourceReply | Done | Refusal | _RowReply | _FileReply | Rulings
ReplyT = TypeVar("ReplyT", bound=Reply)


class Call(Struct, array_like=True):
    """A request for the node at the end of `path`, which starts beyond the one dialled."""

    version: int
    id: Count
    path: Path
    request: Request


class Result(Struct, array_like=True):
    """The envelope of the reply to the Call with the same `id`."""

    version: int
    id: Count
    # Encoded, so that relays pass it on unread.
    reply: bytes


# A node's answer to any frame on a connection whose key has been revoked since it was made.
KEY_REVOKED = encode(Result(WIRE_VERSION, 0, encode(Refusal("this key has been revoked"))))

CALL: Codec[Call] = Codec(Call)
RESULT: Codec[Result] = Codec(Result)
REPLY: Codec[Reply] = Codec(Reply)


def expect_reply(reply: Reply | None, expected: type[ReplyT], node: str) -> ReplyT:
    if not isinstance(reply, expected):
        raise DamagedError(f"node {node} sent a {type(reply).__name__} out of turn")
    return reply


def version_mismatch(frame: bytes) -> str | None:
    """Every frame, in every version, is a short array that starts with the version."""
    if len(frame) > 1 and frame[0] >> 4 == 9 and frame[1] < 0x80 and frame[1] != WIRE_VERSION:
        return f"wire versions {frame[1]} and {WIRE_VERSION} do not match; upgrade the older anyk"
    return None


def cloned(node: str) -> str:
    """One of a Description's problems."""
    return f"two copies of node {node} are running; stop one, and wipe its card"
