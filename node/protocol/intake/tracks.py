"""A source's memory of the rows that files brought, from which a sender tells which are new."""

import zlib
from functools import cached_property
from itertools import repeat

from anyk.common import limits
from anyk.common.data.samples import Samples
from anyk.common.storage.tracks import (
    DIGEST_BYTES,
    DIGESTS,
    LOOSE_TRACK,
    REMEMBERED_ROWS,
    REMEMBERED_TRACKS,
    TRACKS,
    Place,
    Track,
    digest,
    each_digest,
)
from anyk.common.wire.requests import FindRows, FoundRows, TrackList
from anyk.node.protocol.runtime.host import Host

# A sensor's batches get a small page each, which spares the card, until they make a larger one.
_SMALLEST_PAGE_ROWS, _LARGEST_PAGE_ROWS = 128, 4096
_SHARE_OF_STORE = 1 / 16
# One request looks at this many pages at most, so that other events get their turn.
_PAGES_PER_SEARCH = 128


class TrackStore:
    """The tracks and their digests. The track that grew longest ago is forgotten first.

    Invariant: a digest is written in the commit that journals its reading, and never without it.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        room_bytes = int(host.profile.tuning.store_bytes * _SHARE_OF_STORE)
        self._most_rows = min(REMEMBERED_ROWS, room_bytes // DIGEST_BYTES)
        self._most_tracks = min(REMEMBERED_TRACKS, self._most_rows // 32)

    @cached_property
    def _tracks(self) -> dict[int, Track]:
        """Oldest first. They are read on first use, since many sources are never sent a file."""
        store = self._host.store
        stored = (track for _, track in TRACKS.items(store, self._host.discard_damaged))
        tracks = {track.id: track for track in sorted(stored, key=lambda track: track.serial)}
        # The digests of a track whose record was damaged would never be forgotten.
        key = DIGESTS.first_key(store)
        while key:
            if key[0] not in tracks:
                self._delete_pages(key[0])
            key = DIGESTS.first_key(store, (key[0] + 1,))
        return tracks

    def continues(self, place: Place) -> bool:
        """Whether rows at that place would begin a track, or follow on from its last row."""
        track = self._tracks.get(place.track)
        return track is None or track.id == LOOSE_TRACK or track.stop == place.position

    def add(self, place: Place, samples: Samples) -> None:
        if not self.continues(place):
            return
        tracks, store, at = self._tracks, self._host.store, place.position
        serial = next(reversed(tracks.values())).serial + 1 if tracks else 1
        track = tracks.pop(place.track, None) or Track(place.track, place.file, at, at, at, at)
        tracks[track.id] = track
        digests = b"".join(map(digest, samples.data, samples.topics or repeat("")))
        self._write_pages(track, digests)
        track.file, track.serial = place.file, serial
        track.checksum, track.last = zlib.crc32(digests, track.checksum), digests[-DIGEST_BYTES:]
        TRACKS.put(store, (track.id,), track)
        self._forget_excess()

    def describe(self) -> TrackList:
        return TrackList(list(self._tracks.values()))

    def find(self, request: FindRows) -> FoundRows:
        wanted = None if request.wanted is None else set(each_digest(request.wanted))
        passed_over, found, size_bytes, looked_at = set(request.without), [], 0, 0
        key = DIGESTS.first_key(self._host.store, request.start)
        while key and size_bytes < limits.PAGE_BYTES and looked_at < _PAGES_PER_SEARCH:
            track, position = key
            looked_at += 1
            if track in passed_over:
                key = DIGESTS.first_key(self._host.store, (track + 1,))
                continue
            page = self._host.read(DIGESTS, key)
            if page and (wanted is None or not wanted.isdisjoint(each_digest(page))):
                found.append((track, position, page))
                size_bytes += len(page)
            key = DIGESTS.first_key(self._host.store, (track, position + 1))
        return FoundRows(found, (key[0], key[1]) if key else None)

    def _write_pages(self, track: Track, digests: bytes) -> None:
        store, first = self._host.store, track.stop
        track.stop += len(digests) // DIGEST_BYTES
        if track.stop - track.merged_to >= _SMALLEST_PAGE_ROWS:
            # Going backwards, a damaged page ends the merge, and stays a hole.
            for key in reversed(self._page_keys(track.id, track.merged_to)):
                page = self._host.read(DIGESTS, key)
                if page is None or key[1] + len(page) // DIGEST_BYTES != first:
                    break
                DIGESTS.delete(store, key)
                first, digests = key[1], page + digests
            track.merged_to = track.stop
        for row in range(0, track.stop - first, _LARGEST_PAGE_ROWS):
            page = digests[row * DIGEST_BYTES : (row + _LARGEST_PAGE_ROWS) * DIGEST_BYTES]
            DIGESTS.put(store, (track.id, first + row), page)

    def _forget_excess(self) -> None:
        tracks, store = self._tracks, self._host.store
        if len(tracks) > self._most_tracks:
            oldest = tracks.pop(next(iter(tracks)))
            self._delete_pages(oldest.id)
            TRACKS.delete(store, (oldest.id,))
        excess = sum(track.stop - track.kept_from for track in tracks.values()) - self._most_rows
        # A track outlasts its digests, since its checksum still tells a file that has only grown.
        for track in tracks.values():
            while excess > 0 and track.kept_from < track.stop:
                DIGESTS.delete(store, (track.id, track.kept_from))
                key = DIGESTS.first_key(store, (track.id,))
                kept_from = key[1] if key and key[0] == track.id else track.stop
                excess -= kept_from - track.kept_from
                track.kept_from = kept_from
                TRACKS.put(store, (track.id,), track)
            if excess <= 0:
                return

    def _page_keys(self, track: int, position: int) -> list[tuple[int, ...]]:
        return list(DIGESTS.keys(self._host.store, (track, position), within=(track,)))

    def _delete_pages(self, track: int) -> None:
        for key in self._page_keys(track, 0):
            DIGESTS.delete(self._host.store, key)
