"""A source's write path: journals readings, and each epoch seals them into packets."""

import math

from msgspec.structs import replace

from anyk.common import limits
from anyk.common.codes.discus.coding import Coding
from anyk.common.data.packets import BOOT_BITS, Body, Contents, seal
from anyk.common.data.parts import topic_of
from anyk.common.data.ranges import Ranges
from anyk.common.data.samples import Samples
from anyk.common.encoding import encode
from anyk.common.storage.records import CODING
from anyk.common.wire.requests import Append, Refusal, SourceState, Stored, Unsealed
from anyk.node.protocol.intake.journal import Journal
from anyk.node.protocol.intake.latest import LatestReadings
from anyk.node.protocol.intake.resealing import resealed, stranded
from anyk.node.protocol.intake.restore_guard import RestoreGuard
from anyk.node.protocol.intake.summaries import Summaries, count_before_tail
from anyk.node.protocol.intake.tracks import TrackStore
from anyk.node.protocol.membership.generations import Generations
from anyk.node.protocol.placement.service import Placement
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.spread.custody import Custody
from anyk.node.protocol.spread.outbox import Outbox
from anyk.node.protocol.store.retention import STORE_FULL, Retention

_HEADER_BYTES = 512
# Rows are as long as their longest packet, so full packets should be nearly equal.
_FULL, _AIM = 0.94, 0.98
_FITTING_ATTEMPTS = 4
# With this many packets stuck it seals less often, so that the backlog has room for a year: the
# time between packets doubles with every few more, up to an hour.
_STUCK_PACKETS, _PACKETS_PER_DOUBLING, _LONGEST_GAP_S = 64, 8, 3600.0
# A source that starts with work left over may sleep again soon. For this long it does not wait.
_HURRY_S = 10.0
# An upload in progress puts off sealing a half-empty packet for up to this many epochs, unless it
# has paused for that many.
_POSTPONEMENTS, _PAUSED_EPOCHS = 12, 2
# The pause between sealing the packets of a long journal, which lets other events run.
_NEXT_TURN_S = 0.001


class Source:
    """Accepts batches of readings, then compresses, encrypts and signs them as packets.

    Invariant: a reading is journalled in the commit that precedes its acknowledgement, and moves
    from the journal to the outbox within one commit.
    """

    def __init__(
        self,
        host: Host,
        generations: Generations,
        outbox: Outbox,
        retention: Retention,
        placement: Placement,
        custody: Custody,
    ) -> None:
        self._retention = retention
        self._host = host
        self._generations = generations
        self._outbox = outbox
        self._journal = Journal(host)
        self._guard = RestoreGuard(host, self._journal, placement)
        self._custody = custody
        self._boot = host.rng.randrange(1, 2**BOOT_BITS) if host.parameters.compact_after_s else 0
        self.latest = LatestReadings(host)
        self.tracks = TrackStore(host)
        self._summaries = Summaries(host)
        self._room = host.parameters.packet_bytes - _HEADER_BYTES
        self._compression_ratio = 4.0
        self._coding = host.read(CODING)
        self._seal_before = 0
        self._expects_more_until = self._hurries_until = self._closed_until = -math.inf
        self._sealed_at = host.timers.now
        self._postponed = 0
        self._epoch_end = CoalescingTimer(host.timers, self._end_epoch)
        self._sealing = CoalescingTimer(host.timers, self._seal_next)
        self._guard.on_open.append(lambda: self._sealing.fire_within(0))
        self._reseal_stranded()
        if self._journal.unsealed or outbox.pending:
            self._guard.on_open.append(self._hurry)
            self._await_epoch_end()

    @property
    def base(self) -> int:
        """The number in the journal of this incarnation's reading 0."""
        return self._journal.progress.base

    def append(self, request: Append) -> Stored | Refusal:
        journal, progress = self._journal, self._journal.progress
        upload = journal.upload(request.token)
        received = upload.received if upload else request.offset
        if request.offset > received:
            return Refusal(f"readings {received} to {request.offset - 1} of the upload are missing")
        old = request.samples[: received - request.offset]
        samples, checksum = request.samples[len(old) :], old.checksum(request.checksum or 0)
        is_comparable = request.checksum is not None and request.offset + len(old) == received
        if upload and is_comparable and checksum != upload.checksum:
            return Refusal("this is not the input that was sent under that token; send it without")
        if not samples.times_us:
            now_us = round(self._host.timers.wall_time * 1e6)
            samples = replace(samples, times_us=[now_us] * len(samples))
        if samples:
            if refusal := self._refuse(samples):
                self._host.warn("batches_refused", refusal.reason)
                return refusal
            if place := request.place:
                place = replace(place, position=place.position + len(old))
                if place.is_exclusive and not self.tracks.continues(place):
                    return Refusal("another send is storing the same file")
                self.tracks.add(place, samples)
            received += len(samples)
            self.latest.note(progress.readings_journalled, samples)
            journal.append(samples, request.token, received, samples.checksum(checksum))
            pause_s = _PAUSED_EPOCHS * self._host.parameters.epoch_s if request.more else 0
            self._expects_more_until = self._host.timers.now + pause_s
            self._await_epoch_end()
            self._sealing.fire_within(0)
            if self._host.timers.now < self._hurries_until and not request.more:
                self._seal_unless_stuck()
        count, former = progress.readings_journalled, progress.former_incarnation
        return Stored(received, progress.incarnation, count, len(old), former)

    def close_for(self, seconds: float) -> None:
        self._closed_until = self._host.timers.now + seconds

    def seal_all(self) -> None:
        self._seal_before = self._journal.progress.readings_journalled
        self._postponed = 0
        self._sealing.fire_within(0)

    def correlate(self, coding: Coding | None) -> None:
        self._coding = coding
        if coding:
            CODING.put(self._host.store, (), coding)
        else:
            CODING.delete(self._host.store, ())

    def problem(self) -> str | None:
        stalled_s, parameters = self._outbox.stalled_s, self._host.parameters
        if stalled_s < 2 * parameters.lost_after_s:
            return None
        return f"nothing has spread for {stalled_s:.0f} s: {self._outbox.obstacle or 'no answer'}"

    def state(self) -> SourceState:
        progress, pending = self._journal.progress, self._outbox.pending
        return SourceState(
            incarnation=progress.incarnation,
            readings_acknowledged=progress.readings_journalled,
            readings_pending=self._journal.unsealed
            + sum(delivery.reading_count for delivery in pending.values()),
            first_pending_reading=min(
                (delivery.first_reading for delivery in pending.values()),
                default=progress.readings_sealed,
            ),
            packets_sealed=progress.packets_sealed,
            packets_pending=len(pending),
            packets_owed=self._outbox.owed_count,
            obstacle=self._outbox.obstacle if pending else None,
            pending_packets=Ranges.of(
                name.sequence
                for delivery in pending.values()
                if (name := delivery.packet) and name.incarnation == progress.incarnation
            ),
            former_incarnation=progress.former_incarnation,
        )

    def unsealed(self) -> Unsealed | None:
        """For a collector: the readings in the journal, if packets are not getting out."""
        profile, journal, progress = self._host.profile, self._journal, self._journal.progress
        is_stuck = self._outbox.stuck_count and self._outbox.obstacle
        if not (journal.unsealed and self._guard.is_open and (is_stuck or not self._host.links.up)):
            return None
        # More than this is sealed at once.
        samples = journal.oldest(2 * self._unpacked_room())
        text = encode((progress.incarnation, progress.readings_sealed - self.base, samples.pack()))
        encrypted = profile.identity.encrypt(text, self._host.keys.collector[0])
        return Unsealed(profile.certificate, encrypted)

    def _refuse(self, samples: Samples) -> Refusal | None:
        host = self._host
        if host.timers.now < self._closed_until:
            return Refusal("it is being retired", temporary=True)
        largest = max(map(len, samples.data))
        if largest > host.parameters.reading_bytes:
            limit = host.parameters.reading_bytes
            return Refusal(f"a reading of {largest:,} bytes is over the limit of {limit:,}")
        if any(
            len(topic_of(topic)[0].encode()) > limits.TOPIC_BYTES for topic in set(samples.topics)
        ):
            return Refusal(f"a topic is over the limit of {limits.TOPIC_BYTES:,} bytes")
        size_bytes = samples.size_bytes
        if size_bytes > limits.BATCH_BYTES:
            return Refusal(f"a batch is over the limit of {limits.BATCH_BYTES:,} bytes")
        if self._journal.unpacked_bytes + self._outbox.pending_bytes >= (
            host.profile.tuning.backlog_limit
        ):
            cause = self._outbox.obstacle or "readings come faster than they spread"
            return Refusal(f"the backlog is full (backlog_bytes): {cause}", temporary=True)
        if not self._retention.make_room(size_bytes):
            return Refusal(STORE_FULL, temporary=True)
        return None

    def _await_epoch_end(self) -> None:
        # Where clocks agree, all sources seal at once and a node folds their packets in one write.
        timers, epoch_s = self._host.timers, self._host.parameters.epoch_s
        left_s = epoch_s - timers.wall_time % epoch_s
        self._epoch_end.fire_within(left_s if left_s > epoch_s / 100 else left_s + epoch_s)

    def _end_epoch(self) -> None:
        if not self._journal.unsealed:
            return
        if self._host.timers.now < self._expects_more_until and self._postponed < _POSTPONEMENTS:
            self._postponed += 1
        else:
            self._seal_unless_stuck()
        self._await_epoch_end()

    def _seal_unless_stuck(self) -> None:
        host, excess = self._host, self._outbox.stuck_count - _STUCK_PACKETS
        gap_s = host.parameters.epoch_s * 2 ** min(excess / _PACKETS_PER_DOUBLING, 32)
        if excess < 0 or host.timers.now - self._sealed_at >= min(gap_s, _LONGEST_GAP_S):
            self.seal_all()

    def _hurry(self) -> None:
        self._hurries_until = self._host.timers.now + _HURRY_S
        self._generations.skip_to_newest()
        self._custody.entrust_for(_HURRY_S)
        self._seal_unless_stuck()

    def _seal_next(self) -> None:
        if not self._guard.is_open:
            return
        self._guard.check()
        journal = self._journal
        is_due = journal.progress.readings_sealed < self._seal_before
        if not is_due and journal.unpacked_bytes < 2 * self._unpacked_room():
            return
        first_reading = journal.progress.readings_sealed
        samples, packed = self._fit()
        # A damaged batch can move the start of the journal; then the next round starts afresh.
        if samples and first_reading == journal.progress.readings_sealed:
            if len(samples) == journal.unsealed:
                if not is_due and len(packed) < _FULL * self._room:
                    return
                count = count_before_tail(self._host, samples, len(packed))
                if self._boot and count < len(samples):
                    without_tail = self._pack(samples[:count])
                    if len(without_tail) <= self._room:
                        samples, packed = samples[:count], without_tail
            self._seal(samples, packed)
        self._sealing.fire_within(_NEXT_TURN_S)

    def _unpacked_room(self) -> int:
        return min(int(_AIM * self._room * self._compression_ratio), limits.UNPACKED_BYTES)

    def _fit(self) -> tuple[Samples, Contents]:
        """The oldest readings, packed: enough to fill a packet, or all there are."""
        samples, packed = Samples([]), Contents(b"")
        for _ in range(_FITTING_ATTEMPTS):
            attempt = self._journal.oldest(self._unpacked_room())
            if len(attempt) == len(samples):
                break
            samples, packed = attempt, self._pack(attempt)
            if len(packed) > self._room / 8 or len(samples) < self._journal.unsealed:
                self._compression_ratio = samples.size_bytes / len(packed)
            if _FULL * self._room <= len(packed) <= self._room:
                break
        while len(packed) > self._room and len(samples) > 1:
            samples = samples[: max(1, int(len(samples) * _FULL * self._room / len(packed)))]
            packed = self._pack(samples)
        # A reading of the largest size leaves no room for a header or a note, so it goes without.
        if len(packed) > self._room:
            packed = Contents.of(replace(samples, headers=[]))
        return samples, packed

    def _pack(self, samples: Samples) -> Contents:
        if self._coding is None:
            return Contents.of(samples)
        # Imported late, since most daemons never parse a reading.
        from anyk.common.codes.discus.packing import pack

        holed, note = pack(samples, self._coding)
        return replace(Contents.of(holed), note=note)

    def _reseal_stranded(self) -> None:
        for old in stranded(self._host):
            new = self._generations.after(self._journal.progress.last_generation)
            packet, delivery = resealed(self._host, old, new), self._outbox.pending.get(old)
            self._outbox.withdraw(old)
            if packet and delivery:
                self._journal.note_generation(new)
                self._generations.observe(new)
                self._outbox.add(packet, delivery.first_reading, delivery.reading_count)

    def _seal(self, samples: Samples, packed: Contents) -> None:
        profile, progress = self._host.profile, self._journal.progress
        generation = self._generations.after(progress.last_generation)
        first_reading, self._sealed_at = progress.readings_sealed, self._host.timers.now
        count, summary = len(samples), b""
        if self._boot:
            place = progress.incarnation, progress.packets_sealed
            summary = self._summaries.next(*place, samples, len(packed))
        body = Body(
            profile.certificate,
            progress.incarnation,
            progress.packets_sealed,
            generation,
            first_reading - self.base,
            packed.encrypted(profile.identity, self._host.keys.collector[0]),
            boot=self._boot,
            summary=summary,
        )
        self._journal.mark_sealed(count, generation)
        self.latest.save()
        self._generations.observe(generation)
        self._outbox.add(seal(body, profile.identity), first_reading, count)
