"""Takes a collection at its word: if it says complete, nothing that was spread may be missing."""

import asyncio
from collections import Counter
from collections.abc import Set
from concurrent.futures import ThreadPoolExecutor
from random import Random

from anyk.collector.collect import Origin, collect_from, collect_once
from anyk.collector.decode.repeats import name_of
from anyk.collector.decode.report import Report
from anyk.collector.query.filter import Filter, Latest
from anyk.common.data.packets import PacketId, Reading
from anyk.common.errors import AnykError
from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.chaos.checkers.contents import Contents
from anyk.lab.chaos.checkers.history import History
from anyk.lab.sim.cards import Cards
from anyk.lab.sim.mesh import SimulatedMesh

PROMISE = "complete means complete"


class CollectionChecker:
    """A complete collection has every reading that was reported spread before it began.

    Complete or not, it has each reading once, and no two under one name. Readings that are expired,
    evicted or written off are not due. One more kind is exempt, since nobody could know of it: a
    packet of which no disk in reach has a trace (a row or an outbox that names it or a later one of
    its series, or its source's counter), if also its source is listed as unreached, or is retired,
    or has had its disk lost, replaced or cloned.
    """

    def __init__(
        self, mesh: SimulatedMesh, history: History, offered: Set[tuple[str, bytes]], rng: Random
    ) -> None:
        """`offered` holds the source and data of every reading, and grows during the run."""
        self._mesh = mesh
        self._history = history
        self._offered = offered
        self._rng = rng

    async def check_any(self) -> None:
        """Via one node, via all, or from some of the cards."""
        nodes, rng = list(self._mesh.members), self._rng
        way = rng.randrange(3)
        try:
            if way == 0:
                await self.check(cards=rng.sample(nodes, rng.randint(1, len(nodes))))
            else:
                await self.check(Origin([rng.choice(nodes)] if way == 1 else []))
        except BrokenPromiseError:
            raise
        except AnykError:
            self._history.tally["collections_refused"] += 1

    async def check(self, origin: Origin | None = None, cards: list[str] | None = None) -> Report:
        mesh, world = self._mesh, self._mesh.world
        spread, readings = list(self._history.rows.spread), list[Reading]()
        before = {node: (m.disk, Contents(m)) for node, m in world.machines.items()}
        cloned = dict(world.clones)
        if origin:
            report = await collect_once(mesh, origin, readings.extend)
            way = f"a collection via {list(origin.via) or 'all'}"
        else:
            holders = Cards(world, cards or ())
            report = await collect_from(mesh, holders, readings.extend, ask_all=True)
            way = f"a collection from the cards {cards}"
            # On a loop of its own, so that the world stands still.
            with ThreadPoolExecutor(1) as thread:
                thread.submit(asyncio.run, self._check_filters(cards or [])).result()
        self._check_exact(readings, way)
        if report.is_complete:
            self._history.tally["complete_collections"] += 1
            machines = world.machines | world.retired
            reached = cards or list(report.survey.nodes)
            # Of a node that had two disks meanwhile, it is not known which one answered.
            unsure = (cloned | world.clones) if origin and origin.via else {}
            witnesses = [
                contents
                for node, (disk, contents) in before.items()
                if node in reached and node not in unsure and machines[node].disk is disk
            ]
            after = [[Contents(machines[node]) for node in reached]]
            after += [[Contents(unsure.get(node) or machines[node]) for node in reached]]
            # What was let go as it began may be back by now: from a backup, by repair, or in a
            # segment that its source made from its own copies.
            after += [[before[node][1] for node in reached if node in before]]
            found = {(each.source, each.data) for each in readings}
            for name in spread:
                due = self._history.rows.readings(name)
                is_missing = any((each.source, each.data) not in found for each in due)
                if is_missing and self._is_due(name, report, witnesses, after):
                    evidence = f"{way} read {list(report.nodes_read)}, and lacks {name.place}"
                    raise BrokenPromiseError(PROMISE, world, evidence)
        return report

    async def _check_filters(self, cards: list[str]) -> None:
        """A complete collection under a filter has all that the filter picks from everything."""
        everything: list[Reading] = []
        await collect_from(
            self._mesh, Cards(self._mesh.world, cards), everything.extend, ask_all=True
        )
        if not everything:
            return
        middle, world = everything[len(everything) // 2], self._mesh.world
        latest = Latest()
        latest.note(everything)
        for wanted in Filter(middle.time_us, sources=[middle.source]), Filter(latest=True):
            found: list[Reading] = []
            report = await collect_from(
                self._mesh, Cards(world, cards), found.extend, ask_all=True, wanted=wanted
            )
            due = latest.readings() if wanted.latest else wanted.matching(everything)
            # Copies of a card can tie for the latest, and be renamed differently, so times count.
            times = [sorted((r.source, r.time_us) for r in each) for each in (found, due)]
            if not report.is_complete or times[0] == times[1]:
                continue
            missing = {(r.source, r.data) for r in due if (r.source, r.time_us) not in times[0]}
            # Where the latest is absent, an earlier one takes its place.
            has_surplus = not wanted.latest and Counter(times[0]) - Counter(times[1])
            if has_surplus or not missing or missing - self._excused_on(cards):
                raise BrokenPromiseError(PROMISE, world, f"the cards {cards} differ under {wanted}")

    def _excused_on(self, cards: list[str]) -> set[tuple[str, bytes]]:
        """What is let go may still decode, but only with the help of other sources' packets."""
        history, machines = self._history, self._mesh.world.machines
        disks = [Contents(machines[node]) for node in cards if node in machines]
        names = (name for name in history.rows.spread if history.is_excused(name, disks))
        return {(each.source, each.data) for name in names for each in history.rows.readings(name)}

    def _is_due(
        self, name: PacketId, report: Report, witnesses: list[Contents], after: list[list[Contents]]
    ) -> bool:
        world, history = self._mesh.world, self._history
        if any(history.is_excused(name, disks) for disks in after):
            return False
        source = world.machines.get(name.source)
        is_gone = source is None or source.has_lost_data or name.source in world.clones
        if (is_gone or name.source in report.unreached) and not history.has_trace(name, witnesses):
            history.tally["traceless_packets"] += 1
            return False
        return True

    def _check_exact(self, readings: list[Reading], way: str) -> None:
        found = {(each.source, each.data) for each in readings}
        faults = {
            "a reading that nobody sent": not found <= self._offered,
            "a reading twice": len(found) < len(readings),
            "two readings under one name": len(set(map(name_of, readings))) < len(readings),
        }
        for fault in (fault for fault, applies in faults.items() if applies):
            raise BrokenPromiseError("exact or absent", self._mesh.world, f"{way} gave {fault}")
