"""Reads readings from a file or pipe, and uploads them to their sources."""

import asyncio
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from anyk.client.upload import Upload
from anyk.common.data.samples import Samples
from anyk.common.net.mesh import Mesh
from anyk.common.tables.readings import read_readings
from anyk.common.tables.text import TextFile

_HANDOVER_S = 0.05
_WAITING_ROWS = 50_000
_WAITING_BYTES = 4_000_000


@dataclass(frozen=True)
class Sorter:
    """Says which source each row of a file goes to: `node` for all, or the one in column `by`."""

    mesh: Mesh
    node: str | None
    by: str | None
    # Told, in words, of each row that cannot be stored.
    on_reject: Callable[[str], None]

    def rows(self, file: TextFile) -> Iterator[tuple[str, bytes]]:
        sources = set(self.mesh.sources)
        limit = self.mesh.config.mesh.reading_bytes
        for line, text, named in read_readings(file, self.by, self.mesh.members.keys()):
            source, data = self.node or named, text.encode()
            if source not in sources:
                self.on_reject(f"{file.name}, line {line}: {source!r} is not a source of this mesh")
            elif len(data) > limit:
                self.on_reject(
                    f"{file.name}, line {line}: {len(data):,} bytes is over this mesh's limit of "
                    f"{limit:,} for a reading"
                )
            else:
                yield source, data


async def feed(
    upload: Upload, rows: Iterator[tuple[str, bytes]], on_progress: Callable[[], None]
) -> None:
    """Uploads rows as they come. If reading them fails, those read so far are still stored."""
    reader = _BackgroundReader(rows)
    while True:
        is_last = not reader.is_alive()
        for source, data in reader.take().items():
            await upload.add(source, Samples(data))
        on_progress()
        if is_last:
            break
        await asyncio.sleep(_HANDOVER_S)
    await upload.finish()
    if reader.error:
        raise reader.error


class _BackgroundReader(threading.Thread):
    """Reads on a thread, so that a silent pipe does not delay the rows already read."""

    def __init__(self, rows: Iterator[tuple[str, bytes]]) -> None:
        super().__init__(daemon=True)
        self.error: Exception | None = None
        self._rows = rows
        self._waiting: deque[tuple[str, bytes]] = deque()
        self._emptied = threading.Event()
        self.start()

    def run(self) -> None:
        size_bytes = 0
        try:
            for row in self._rows:
                self._waiting.append(row)
                size_bytes += len(row[1])
                if size_bytes > _WAITING_BYTES or len(self._waiting) > _WAITING_ROWS:
                    size_bytes = 0
                    self._emptied.clear()
                    self._emptied.wait()
        except Exception as error:
            self.error = error

    def take(self) -> dict[str, list[bytes]]:
        by_source = defaultdict(list)
        for _ in range(len(self._waiting)):
            source, data = self._waiting.popleft()
            by_source[source].append(data)
        self._emptied.set()
        return by_source
