"""Uploads readings to their sources exactly once, and waits until they are spread."""

import asyncio
import contextlib
import secrets
from collections import deque
from collections.abc import Callable, Mapping

from msgspec.structs import replace

from anyk.common import limits
from anyk.common.data.samples import Samples
from anyk.common.errors import AnykError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client, NoAnswerError, RefusedError
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.tracks import Place
from anyk.common.wire.requests import Append, Describe, Description, Seal, Stored

_BUFFER_BYTES = 8 * limits.MIB
_BATCH_BYTES = limits.BATCH_BYTES // 2
# Waiting this long for more readings turns many small synced writes into one.
_LINGER_S, _BULK_LINGER_S = 0.1, 0.6
_POLL_S = 0.2
TOKEN_BITS = 60

_Queue = deque[tuple[Samples, Place | None]]


def _now() -> float:
    return asyncio.get_running_loop().time()


class _Feed:
    """The queue and progress of the upload to one source."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.queue: _Queue = deque()
        self.queued_bytes = 0
        self.task: asyncio.Task[None] | None = None
        self.stored = 0
        self.repeated = 0
        self.checksum = 0
        self.unspread = 0
        self.receipt: Stored | None = None
        self.failure: str | None = None


class Upload:
    """A batched, resumable upload. Repeating it under the same token stores only missing
    readings."""

    def __init__(
        self,
        mesh: Mesh,
        token: int | None = None,
        patience_s: float = 60.0,
        *,
        is_bulk: bool = True,
        on_trouble: Callable[[str], None] = lambda text: None,
    ) -> None:
        """`is_bulk` says that the readings are all at hand, not trickling in from a sensor.

        A trickle cannot be given again, so it waits out a source's absence while the buffer lasts,
        and tells `on_trouble` at once.
        """
        self.token = secrets.randbits(TOKEN_BITS) if token is None else token
        self.given = 0
        self._mesh = mesh
        self._patience_s = patience_s
        self._feeds: dict[str, _Feed] = {}
        self._batch_done = asyncio.Event()
        self._is_finishing = False
        # Set while no more readings can come, so that lingering for them is of no use.
        self._is_stalled = asyncio.Event()
        self._is_bulk = is_bulk
        self._on_trouble = on_trouble

    @property
    def stored(self) -> int:
        """Readings that their source has synced to disk."""
        return sum(feed.stored for feed in self._feeds.values())

    @property
    def repeated(self) -> int:
        """Stored readings that their source already had under this token."""
        return sum(feed.repeated for feed in self._feeds.values())

    @property
    def unspread(self) -> int:
        return sum(feed.unspread for feed in self._feeds.values())

    @property
    def failures(self) -> list[str]:
        return [feed.failure for feed in self._feeds.values() if feed.failure]

    def failure_of(self, source: str) -> str | None:
        return self._feeds[source].failure if source in self._feeds else None

    def stored_at(self, source: str) -> int:
        return self._feeds[source].stored if source in self._feeds else 0

    def pin(self, source: str, checksum: int) -> None:
        """Before the first `add`: ties the token to the input that has this CRC-32.

        Otherwise a source compares only the data that it has, without their times and topics.
        """
        self._open(source).checksum = checksum

    def give_up(self, source: str, failure: str) -> None:
        """Counts a source among the failures. What is queued for it is still sent."""
        feed = self._feeds.get(source) or self._open(source)
        feed.failure = feed.failure or failure

    def close(self) -> None:
        for feed in self._feeds.values():
            if feed.task:
                feed.task.cancel()
            feed.client.close()

    async def add(self, source: str, samples: Samples, place: Place | None = None) -> None:
        """Queues readings, and waits while too many are. One failing source stops no other.

        With a `place`, the source remembers them as rows of a file.
        """
        feed = self._feeds.get(source) or self._open(source)
        self.given += len(samples)
        if feed.failure and not self._is_bulk and not self._is_finishing:
            raise AnykError(feed.failure)
        if feed.failure or not samples:
            return
        feed.queue.append((samples, place))
        feed.queued_bytes += samples.size_bytes
        if feed.task is None or feed.task.done():
            feed.task = asyncio.create_task(self._drain(feed))
        while self._is_full():
            self._is_stalled.set()
            self._batch_done.clear()
            await self._batch_done.wait()
        if not self._is_finishing:
            self._is_stalled.clear()

    async def flush(self) -> None:
        """Returns when each reading is acknowledged, or its source is among the failures."""
        self._is_finishing = True
        self._is_stalled.set()
        await asyncio.gather(*(feed.task for feed in self._feeds.values() if feed.task))
        self._is_finishing = False
        self._is_stalled.clear()

    async def finish(self) -> None:
        """Flushes for the last time."""
        await self.flush()
        for feed in self._feeds.values():
            if not feed.failure and feed.receipt and feed.receipt.received > feed.stored:
                feed.failure = f"node {feed.client.node} has more under that token than this input"
                feed.stored = 0

    async def send(
        self,
        batches: Mapping[str, Samples],
        *,
        wait: bool,
        on_progress: OnProgress = ignore_progress,
    ) -> None:
        """The whole upload at once. If a node is not a source, nothing is sent to any."""
        for source in batches:
            if source not in self._feeds:
                self._open(source)
        for source, samples in batches.items():
            await self.add(source, samples)
        await self.finish()
        if wait:
            await self.wait_until_spread(
                lambda: on_progress(self.stored - self.unspread, self.given)
            )

    async def wait_until_spread(self, on_progress: Callable[[], None] = lambda: None) -> None:
        feeds = [feed for feed in self._feeds.values() if feed.receipt and not feed.failure]
        await asyncio.gather(*(self._follow(feed, on_progress) for feed in feeds))

    def _is_full(self) -> bool:
        return sum(feed.queued_bytes for feed in self._feeds.values()) > _BUFFER_BYTES

    def _open(self, source: str) -> _Feed:
        if not self._mesh.member(source).source:
            raise InputError(f"node {source} is not a source; `anyk status` shows which are")
        feed = self._feeds[source] = _Feed(self._mesh.client(source, only_sends=True))
        return feed

    async def _drain(self, feed: _Feed) -> None:
        linger_s = _BULK_LINGER_S if self._is_bulk else _LINGER_S
        try:
            while feed.queue:
                if feed.queued_bytes < _BATCH_BYTES:
                    await wait_at_most(self._is_stalled, linger_s)
                await self._send_batch(feed)
                self._batch_done.set()
        except AnykError as error:
            feed.failure = str(error)
            feed.queue.clear()
            feed.queued_bytes = 0
            self._batch_done.set()

    async def _send_batch(self, feed: _Feed) -> None:
        samples, place = _take_batch(feed.queue)
        more = bool(feed.queue) or (self._is_bulk and not self._is_finishing)
        request = Append(self.token, feed.stored, samples, more, feed.checksum, place)
        receipt = await self._append(feed, request)
        incarnations = receipt.incarnation, receipt.former_incarnation
        if feed.receipt and feed.receipt.incarnation not in incarnations:
            if self._is_bulk:
                raise AnykError(_lost_disk(feed))
            self._on_trouble(_lost_disk(feed))
        feed.checksum = samples.checksum(feed.checksum)
        feed.repeated += receipt.repeated
        feed.receipt = receipt
        feed.stored += len(samples)
        feed.unspread += len(samples)
        feed.queued_bytes -= samples.size_bytes

    async def _append(self, feed: _Feed, request: Append) -> Stored:
        node, deadline, has_told = feed.client.node, _now() + self._patience_s, False
        while True:
            is_running = self._mesh.may_be_up(node)
            try:
                if not is_running:
                    raise NoAnswerError(f"node {node} is not running; start it with `anyk up`")
                return await feed.client.call(request, Stored, patience_s=self._patience_s)
            except (NoAnswerError, RefusedError) as error:
                if isinstance(error, RefusedError) and not error.refusal.temporary:
                    raise
                can_wait = not (self._is_bulk or self._is_finishing or self._is_full())
                # One that dies in mid-upload may be restarted; one never seen is not awaited.
                if not can_wait and (_now() > deadline or not (is_running or feed.receipt)):
                    raise
                if can_wait and not has_told:
                    has_told = True
                    self._on_trouble(f"{error}. Its readings wait here meanwhile.")
            await asyncio.sleep(_POLL_S)

    async def _follow(self, feed: _Feed, on_progress: Callable[[], None]) -> None:
        assert feed.receipt
        request: Seal | Describe = Seal()
        patience_s = self._patience_s + self._mesh.config.mesh.lost_after_s
        least_ahead, deadline = None, 0.0
        try:
            while feed.unspread:
                state = (await feed.client.call(request, Description, (), self._patience_s)).source
                if state is None or not state.continues(feed.receipt.incarnation):
                    raise AnykError(_lost_disk(feed))
                ahead = max(0, feed.receipt.next_reading - state.first_pending_reading)
                feed.unspread = min(feed.stored, ahead)
                on_progress()
                if least_ahead is None or ahead < least_ahead:
                    least_ahead, deadline = ahead, _now() + patience_s
                elif _now() > deadline:
                    cause = state.obstacle or "it makes no progress"
                    raise AnykError(f"node {feed.client.node} keeps trying, but {cause}")
                request = Describe(is_brief=True)
                await asyncio.sleep(_POLL_S if feed.unspread else 0)
        except AnykError as error:
            feed.failure = str(error)


async def send_all(
    mesh: Mesh,
    batches: Mapping[str, Samples],
    *,
    wait: bool,
    token: int | None = None,
    patience_s: float = 60.0,
    on_progress: OnProgress = ignore_progress,
) -> None:
    """Uploads complete batches. With `wait`, it returns once they are spread."""
    with contextlib.closing(Upload(mesh, token, patience_s)) as upload:
        await upload.send(batches, wait=wait, on_progress=on_progress)
    if upload.failures:
        stored = f"{upload.stored:,} of the {upload.given:,} readings were stored"
        raise AnykError(f"{upload.failures[0]} ({stored})")


async def spread_all(
    mesh: Mesh, source: str, patience_s: float = 60.0, closes_for_s: float | None = None
) -> None:
    """Returns once every reading that the source has now is spread.

    With `closes_for_s`, it has taken no other by then, even if a restart had opened it again.
    """
    if not mesh.may_be_up(source):
        raise AnykError(f"node {source} is not running, and may have readings that are not spread")
    deadline = _now() + patience_s + mesh.config.mesh.lost_after_s
    with contextlib.closing(mesh.client(source, only_sends=True)) as client:
        state = (await client.call(Seal(closes_for_s), Description)).source
        due = state.readings_acknowledged if state else 0
        while state and state.first_pending_reading < due:
            if _now() > deadline:
                cause = state.obstacle or "it makes no progress"
                raise AnykError(f"node {source} has readings that are not spread: {cause}")
            await asyncio.sleep(_POLL_S)
            again = Seal(closes_for_s) if closes_for_s else Describe(is_brief=True)
            if (state := (await client.call(again, Description)).source) and closes_for_s:
                due = state.readings_acknowledged


def _take_batch(queue: _Queue) -> tuple[Samples, Place | None]:
    def kind_of(samples: Samples, place: Place | None) -> tuple[bool, int | None]:
        return bool(samples.times_us), place.track if place else None

    parts: list[Samples] = []
    room, kind, first = _BATCH_BYTES, kind_of(*queue[0]), queue[0][1]
    while queue and room > 0 and kind_of(*queue[0]) == kind:
        part, place = queue.popleft()
        size_bytes = part.size_bytes
        count = len(part) if size_bytes <= room else max(part.count_within(room), not parts)
        if count < len(part):
            rest = place and replace(place, position=place.position + count)
            queue.appendleft((part[count:], rest))
            room = 0
        parts.append(part[:count])
        room -= size_bytes
        if first and place:
            first = replace(first, file=place.file)
    return Samples.join(parts), first


def _lost_disk(feed: _Feed) -> str:
    return f"node {feed.client.node} lost its disk, and with it any readings not yet spread"


async def wait_at_most(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(event.wait(), seconds)
