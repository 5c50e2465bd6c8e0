"""Collects everything afresh, to show what the nodes in reach would give without the archive."""

import asyncio
import time
from collections.abc import Sequence
from typing import Any

from anyk.collector.archive.database import Archive
from anyk.collector.collect import collect_from
from anyk.collector.decode.report import Report
from anyk.collector.query.crawler import crawling
from anyk.common.data.packets import PacketId
from anyk.common.errors import AnykError
from anyk.common.net.mesh import Mesh

_GRACE_S = 1.0
_PACKETS_PER_TURN = 10_000


class RecoveryCheck:
    """Collects from the nodes in reach, and compares with the archive as it was at the start. It
    stores no readings."""

    def __init__(self, mesh: Mesh, via: Sequence[str], archive: Archive) -> None:
        self._mesh = mesh
        self._via = via
        self._archive = archive
        self._report = Report(mesh)
        (self._last_row,) = archive.select("SELECT ifnull(max(rowid), 0) FROM packets").fetchone()
        self._time_us = time.time_ns() // 1000
        self._missing: int | None = None
        self.task = asyncio.create_task(self._run())

    def verdict_on(self, row: int, generation: int, name: PacketId) -> str:
        """`row` is the packet's place in the archive."""
        if self._report.has_number(name):
            return "recovered"
        if row > self._last_row or self._report.is_let_go(name):
            return "archived"
        return "awaited" if self._missing is None else "lost"

    def as_json(self) -> dict[str, Any]:
        report = self._report
        state = "complete" if report.is_complete and not self._missing else "incomplete"
        return {
            "state": "running" if self._missing is None else state,
            "time_us": self._time_us,
            "recovered": report.readings,
            "missing": self._missing,
            "nodes_read": list(report.nodes_read),
            "nodes_needed": report.nodes_needed,
            "problems": report.problems[:10],
        }

    async def _run(self) -> None:
        try:
            async with crawling(self._mesh, self._via, _GRACE_S) as crawler:
                await collect_from(self._mesh, crawler, lambda _: None, report=self._report)
        except AnykError as error:
            self._report.problems.append(str(error))
        missing = 0
        # Of a packet's versions, the first stands for all.
        query = """SELECT generation, source, incarnation, sequence, reading_count FROM packets AS p
            WHERE rowid > ? AND rowid <= ? AND NOT EXISTS (SELECT 1 FROM packets WHERE
                rowid < p.rowid AND (generation, source, incarnation, sequence)
                = (p.generation, p.source, p.incarnation, p.sequence))"""
        for start in range(0, self._last_row, _PACKETS_PER_TURN):
            stop = min(start + _PACKETS_PER_TURN, self._last_row)
            for generation, source, incarnation, sequence, count in self._archive.select(
                query, start, stop
            ):
                name = PacketId(source, incarnation, sequence, 0)
                missing += count * (self.verdict_on(stop, generation, name) == "awaited")
            await asyncio.sleep(0)
        self._missing = missing
