"""A source's write-ahead log, which holds readings until they are sealed into a packet."""

from collections.abc import Iterator

from anyk.common import limits
from anyk.common.data.samples import Samples
from anyk.common.storage.records import JOURNAL, PROGRESS, UPLOADS, Batch, Progress, Upload
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Host

REMEMBERED_UPLOADS = 1024
_INCARNATION_BITS = 32


class Journal:
    """The stored batches of unsealed readings, and each upload's progress for deduplication.

    Invariant: readings are numbered consecutively within an incarnation of the source, and a batch
    is deleted only once all of it is sealed or it is found damaged.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        store, on_damage = host.store, host.discard_damaged
        self._batches = {
            key[0]: (batch.count, batch.unpacked_bytes)
            for key, batch in JOURNAL.items(store, on_damage)
        }
        uploads = sorted(UPLOADS.items(store, on_damage), key=lambda item: item[1].last_reading)
        self._uploads = {key[0]: upload for key, upload in uploads}
        stored = host.read(PROGRESS)
        self.is_new = stored is None
        self.progress = stored or self._start_incarnation()
        self._journalled_at_boot = self.progress.readings_journalled
        self.unpacked_bytes = sum(size_bytes for _, size_bytes in self._batches.values())
        self._skip_sealed_and_lost()

    @property
    def unsealed(self) -> int:
        return self.progress.readings_journalled - self.progress.readings_sealed

    def upload(self, token: int) -> Upload | None:
        """How much of this upload is journalled, if it is remembered."""
        return self._uploads.get(token)

    def append(self, samples: Samples, token: int, received: int, checksum: int) -> None:
        store, progress = self._host.store, self.progress
        size_bytes = samples.size_bytes
        batch = Batch(len(samples), size_bytes, samples.pack(level=1))
        JOURNAL.put(store, (progress.readings_journalled,), batch)
        self._batches[progress.readings_journalled] = (len(samples), size_bytes)
        self.unpacked_bytes += size_bytes
        progress.readings_journalled += len(samples)
        PROGRESS.put(store, (), progress)

        self._uploads.pop(token, None)
        self._uploads[token] = Upload(received, progress.readings_journalled, checksum)
        UPLOADS.put(store, (token,), self._uploads[token])
        for oldest in forget_oldest(self._uploads, REMEMBERED_UPLOADS):
            UPLOADS.delete(store, (oldest,))

    def oldest(self, size_bytes: int) -> Samples:
        """The oldest unsealed readings: about `size_bytes` of them, and at least one."""
        parts: list[Samples] = []
        room = min(size_bytes, limits.UNPACKED_BYTES - limits.KIB)
        for part in self._unsealed_batches():
            if (part_bytes := part.size_bytes) > room:
                parts.append(part[: max(part.count_within(room), not parts)])
                break
            parts.append(part)
            room -= part_bytes
        samples, progress = Samples.join(parts), self.progress
        if progress.forks_at is None:
            return samples
        return samples[: progress.forks_at - progress.readings_sealed]

    def fork(self, packets_known: int, *, is_starting: bool) -> None:
        """This disk is an old copy: the mesh knows of more packets than it has sealed.

        Readings that came with the copy keep their names, since they may have been sealed before,
        and a collector then knows them for repeats. Later ones begin a new incarnation. Unless the
        node `is_starting`, a copy made while it ran may have any of those in the journal.
        """
        progress = self.progress
        progress.packets_sealed = packets_known
        if progress.forks_at is None:
            copied = self._journalled_at_boot if is_starting else progress.readings_journalled
            progress.forks_at = max(copied, progress.readings_sealed)
            progress.forks += 1
            progress.next_incarnation = self._host.rng.getrandbits(_INCARNATION_BITS)
        self._skip_sealed_and_lost()
        PROGRESS.put(self._host.store, (), progress)

    def forget_forks(self) -> None:
        if self.progress.forks:
            self.progress.forks = 0
            PROGRESS.put(self._host.store, (), self.progress)

    def mark_sealed(self, count: int, generation: int) -> None:
        self.progress.readings_sealed += count
        self.progress.packets_sealed += 1
        self._skip_sealed_and_lost()
        self.note_generation(generation)

    def note_generation(self, generation: int) -> None:
        self.progress.last_generation = generation
        PROGRESS.put(self._host.store, (), self.progress)

    def _unsealed_batches(self) -> Iterator[Samples]:
        position = self.progress.readings_sealed
        for first, (count, _) in list(self._batches.items()):
            if first > position:
                return
            batch = self._host.read(JOURNAL, (first,))
            if batch is None:
                self._forget(first)
                self._skip_sealed_and_lost()
                return
            yield Samples.unpack(batch.samples)[position - first :]
            position = first + count

    def _skip_sealed_and_lost(self) -> None:
        self._drop_sealed_batches()
        progress = self.progress
        if progress.forks_at is not None and progress.readings_sealed >= progress.forks_at:
            progress.former_incarnation, progress.base = progress.incarnation, progress.forks_at
            progress.incarnation = progress.next_incarnation
            progress.packets_sealed, progress.forks_at = 0, None
            PROGRESS.put(self._host.store, (), progress)

    def _drop_sealed_batches(self) -> None:
        """Deletes sealed batches and skips lost ones.

        Readings of a damaged batch keep their numbers, so a collector sees the gap.
        """
        progress = self.progress
        while self._batches:
            first, (count, _) = next(iter(self._batches.items()))
            if first + count > progress.readings_sealed:
                progress.readings_sealed = max(progress.readings_sealed, first)
                return
            self._forget(first)
        progress.readings_sealed = progress.readings_journalled

    def _forget(self, first: int) -> None:
        self.unpacked_bytes -= self._batches.pop(first)[1]
        JOURNAL.delete(self._host.store, (first,))

    def _start_incarnation(self) -> Progress:
        progress = Progress(self._host.rng.getrandbits(_INCARNATION_BITS))
        # Batches remain only if the progress record was damaged. The new incarnation seals them.
        for first, (count, _) in self._batches.items():
            progress.readings_journalled = first + count
        PROGRESS.put(self._host.store, (), progress)
        return progress
