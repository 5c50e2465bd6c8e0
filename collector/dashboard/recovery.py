"""What the archive holds of each source, in each of the latest generations."""

from collections import Counter
from typing import Any

from anyk.collector.archive.database import Archive
from anyk.collector.dashboard.recovery_check import RecoveryCheck
from anyk.common.data.packets import PacketId
from anyk.common.net.mesh import Mesh

GENERATIONS = 40


class Recovery:
    """The dashboard's grid of packet states, by source and generation."""

    def __init__(self, mesh: Mesh, archive: Archive) -> None:
        self._mesh = mesh
        self._archive = archive
        self._counts: Counter[str] = Counter()
        self._counted_through = 0
        self._counted_from_us = archive.keeps_from_us

    def readings_by_source(self) -> Counter[str]:
        archive = self._archive
        last, has_expired = archive.last_reading, archive.keeps_from_us != self._counted_from_us
        if last == self._counted_through and not has_expired:
            return self._counts
        # An update gives an old reading a new id.
        if has_expired or self._mesh.config.mesh.has_versions or not self._counted_through:
            query = "SELECT source, count(*) FROM readings GROUP BY source"
            self._counts = Counter(dict(archive.select(query)))
        else:
            query = "SELECT source, count(*) FROM readings NOT INDEXED WHERE id > ? GROUP BY source"
            self._counts.update(dict(archive.select(query, self._counted_through)))
        self._counted_through, self._counted_from_us = last, archive.keeps_from_us
        return self._counts

    def as_json(self, drill: RecoveryCheck | None) -> dict[str, Any]:
        archive, counts = self._archive, self.readings_by_source()
        (newest_kept,) = archive.select("SELECT max(generation) FROM kept_rows").fetchone()
        newest = max(archive.newest_generation, newest_kept or 0)
        generations = range(max(1, newest + 1 - GENERATIONS), newest + 1)
        cells = {
            (name.source, generation): "undecoded"
            for generation in generations
            for name in archive.named_by_kept_rows(generation)
        }
        query = """SELECT rowid, generation, source, incarnation, sequence FROM packets
            WHERE generation >= ?"""
        for row, generation, source, incarnation, sequence in archive.select(
            query, generations.start
        ):
            name = PacketId(source, incarnation, sequence, 0)
            verdict = drill.verdict_on(row, generation, name) if drill else "archived"
            cells[source, generation] = verdict
        return {
            "drill": drill and drill.as_json(),
            "generations": list(generations),
            "sources": [
                {
                    "id": source,
                    "readings": counts[source],
                    "packets": [cells.get((source, each)) for each in generations],
                }
                for source in dict.fromkeys([*self._mesh.sources, *counts])
            ],
        }
