"""Asks a source what it remembers, and compares that with a file."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field

from anyk.client.sending.overlap import Outline, Overlap
from anyk.common import limits
from anyk.common.errors import AnykError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client, NoAnswerError
from anyk.common.storage.tracks import FileStamp, Track
from anyk.common.wire.requests import (
    Describe,
    Description,
    FindRows,
    FoundRows,
    ListTracks,
    TrackList,
)

# Names the track that a file's own rows are on, among a source's, if it can tell.
FindOwn = Callable[[str, Outline, list[Track]], Track | None]


class RemembersNothingError(AnykError):
    """A source runs format 1."""


@dataclass
class Comparison:
    """What each source has of one file, or why it did not say."""

    overlaps: dict[str, Overlap] = field(default_factory=dict)
    # The highest serial of each source's tracks.
    serials: dict[str, int] = field(default_factory=dict)
    errors: dict[str, AnykError] = field(default_factory=dict)


def own_track(stamp: FileStamp, tracks: list[Track]) -> Track | None:
    """The track that this very file grew last. Earlier ones are from before it was emptied."""
    own = (track for track in reversed(tracks) if track.file.inode == stamp.inode)
    return next(own, None) if stamp.inode else None


async def compare(
    mesh: Mesh,
    outlines: Mapping[str, Outline],
    find_own: FindOwn,
    patience_s: float,
    ignored: Collection[int] = (),
) -> Comparison:
    """Asks all the sources at once. The `ignored` tracks count as not there."""
    found = Comparison()

    async def ask(client: Client, listed: list[Track]) -> None:
        source = client.node
        tracks = [track for track in listed if track.id not in ignored]
        overlap = Overlap(outlines[source])
        overlap.match_tracks(tracks, find_own(source, outlines[source], tracks))
        others = {track.id for track in tracks} - {track.id for track in overlap.tracks}
        if others and (wanted := overlap.new_digests):
            without = [track.id for track in listed if track.id not in others]
            overlap.match_pages(await _find_rows(client, wanted, without, patience_s))
        found.overlaps[source] = overlap
        found.serials[source] = listed[-1].serial if listed else 0

    found.errors = await _with_tracks(mesh, outlines, ask, patience_s)
    return found


async def having_rows(
    mesh: Mesh, sources: Iterable[str], patience_s: float, ignored: Collection[int]
) -> set[str]:
    """Those of the sources that answer, and have any track but the `ignored` ones."""
    found = set()

    async def note(client: Client, listed: list[Track]) -> None:
        if any(track.id not in ignored for track in listed):
            found.add(client.node)

    await _with_tracks(mesh, sources, note, patience_s)
    return found


async def _with_tracks(
    mesh: Mesh,
    sources: Iterable[str],
    use: Callable[[Client, list[Track]], Awaitable[None]],
    patience_s: float,
) -> dict[str, AnykError]:
    """Calls `use` with each source's tracks, all at once. Returns why any source failed."""
    errors = {}

    async def ask(source: str) -> None:
        try:
            if not mesh.may_be_up(source):
                raise NoAnswerError(f"node {source} is not running; start it with `anyk up`")
            with closing(mesh.client(source, only_sends=True)) as client:
                await use(client, await _list_tracks(client, patience_s))
        except InputError:
            raise
        except AnykError as error:
            errors[source] = error

    await asyncio.gather(*map(ask, sources))
    return errors


async def _list_tracks(client: Client, patience_s: float) -> list[Track]:
    # Format 1 would not even answer a request that it does not know.
    if not (await client.call(Describe(is_brief=True), Description, (), patience_s)).any_now:
        raise RemembersNothingError(
            f"node {client.node} runs an older anyk, which does not remember the rows that it was "
            "sent; upgrade it, or send without --new-only and --follow"
        )
    return (await client.call(ListTracks(), TrackList, (), patience_s)).tracks


async def _find_rows(
    client: Client, wanted: bytes, without: list[int], patience_s: float
) -> list[tuple[int, int, bytes]]:
    pages: list[tuple[int, int, bytes]] = []
    start: tuple[int, int] | None = (0, 0)
    while start:
        request = FindRows(start, wanted if len(wanted) <= limits.PAGE_BYTES else None, without)
        found = await client.call(request, FoundRows, (), patience_s)
        pages += found.pages
        start = found.next
    return pages
