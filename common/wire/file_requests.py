"""The requests that store, watch and repair files. All are safe to repeat."""

from typing import Annotated

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.codes.regenerating.code import MOST_HOLDERS
from anyk.common.encoding import Count, NodeId
from anyk.common.storage.fragments import FileSummary, Fragment
from anyk.common.storage.manifest import FileKey, Manifest

Age = Annotated[float, Meta(ge=0, le=1e12)]


class Reserve(Struct, array_like=True, tag=15):
    """Opens a fragment or, if it `is_complete`, closes it. Answered by Done."""

    key: FileKey
    fragment: Fragment
    size_bytes: Count


class Deposit(Struct, array_like=True, tag=16):
    """Stores one stripe of a reserved fragment. Answered by Done."""

    key: FileKey
    fragment: Count
    stripe: Count
    rows: Annotated[list[bytes], Meta(min_length=1, max_length=MOST_HOLDERS)]


class Withdraw(Struct, array_like=True, tag=17):
    """Gives up a put that is not committed. Answered by Done."""

    key: FileKey


class Adopt(Struct, array_like=True, tag=18):
    """Commits a put, a repair or a removal. Answered by Done."""

    manifest: Manifest


class Heartbeat(Struct, array_like=True, tag=19):
    """One holder's liveness probe of another, with a digest of the files that they share.

    Answered by a HeartbeatReply.
    """

    caller: NodeId
    digest: Count
    missed: Annotated[list[NodeId], Meta(max_length=limits.SOURCES)]


class Inspect(Struct, array_like=True, tag=20):
    """Asks for the state of these files at a node. Answered by FileSummaries."""

    keys: Annotated[list[FileKey], Meta(max_length=limits.FILES)]
    # A fragment made with its help has turned out false, so it should check its own.
    is_in_doubt: bool = False


class Recruit(Struct, array_like=True, tag=21):
    """Asks a node to regenerate the fragment `replaced`. Answered by Done, before it has."""

    manifest: Manifest
    replaced: Count
    is_urgent: bool


class Recheck(Struct, array_like=True, tag=24):
    """Tells a node that its rows of a generation seem false. Answered by Done."""

    generation: Count


class RepairNow(Struct, array_like=True, tag=22):
    """Has a node scrub, or else repair, without waiting or throttling.

    Answered by a RepairProgress. Repeating a `token` only asks for the progress.
    """

    token: Count
    scrubs: bool
    # How many of its repairs the operator knows of. None leaves out all so far.
    repairs_known: Count | None
    # Leave files with fixed holders alone: no holder that is out of reach is given up.
    only_rows: bool = False


class HeartbeatReply(Struct, array_like=True, tag=13):
    """Whether the holders' digests agree, and when the caller's missing holders were last seen."""

    agrees: bool
    # How long ago those that the caller misses were last known to be up.
    seen_ago_s: dict[NodeId, Age]


class FileSummaries(Struct, array_like=True, tag=14):
    """The reply to Inspect."""

    summaries: list[FileSummary]


class Repair(Struct, array_like=True, frozen=True):
    """One finished repair, of a file or of readings, and what it downloaded."""

    # None for readings.
    name: str | None
    downloaded_bytes: Count
    helpers: Count
    packets: Count = 0


class RepairProgress(Struct, array_like=True, tag=15):
    """The reply to RepairNow: the repairs so far, and what stands in the way of others."""

    is_done: bool
    repair_count: Count
    repairs: list[Repair]
    troubles: list[str]


FileOrder = Reserve | Deposit | Withdraw
# Nodes ask these of one another. Those that change anything carry the operator's signature.
HolderRequest = Adopt | Heartbeat | Inspect | Recruit | Recheck
