"""After a real loss: puts an archive's packets back into the mesh, or accepts the loss."""

import asyncio
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from random import Random

from anyk.client.keeping import deliver
from anyk.client.repair import catch_up
from anyk.client.status import upgraded_answers
from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_once
from anyk.collector.decode.report import Report
from anyk.collector.files.margins import survey_of
from anyk.common.data.packets import Packet
from anyk.common.data.rows import Block
from anyk.common.encoding import short_digest
from anyk.common.errors import AnykError
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.holdings import Holding, Series, WriteOff
from anyk.common.wire.requests import Accept, Done
from anyk.node.protocol.schemes import find_scheme

_CONNECTIONS = 64


@dataclass
class Restored:
    """What came of a restore."""

    # Those that some node lacked, and now holds.
    packets: int = 0
    # Readings that the archive has from a journal, and so without their source's signature.
    unsigned_readings: int = 0
    # Why a node was left out, by node.
    troubles: dict[str, str] = field(default_factory=dict)


async def find_losses(mesh: Mesh, on_progress: OnProgress = ignore_progress) -> Report:
    """Decodes all that the nodes in reach hold, and keeps only the account of it."""
    return await collect_once(mesh, Origin(all_nodes=True), lambda _: None, on_progress)


async def write_off(mesh: Mesh, report: Report, clock: Callable[[], float], rng: Random) -> bool:
    """Has the nodes accept what this report misses. Returns whether there was anything."""
    answers = await upgraded_answers(mesh)
    if not (report.has_known_gaps or report.strangers):
        return False
    time_us, losses = max(0, round(clock() * 1e6)), tuple(report.losses)
    order = Accept(WriteOff.issue(mesh.operator, time_us, report.reached, losses))
    # Each is told, since the mesh may be in several parts.
    for node in answers:
        with closing(mesh.client(node)) as client:
            await client.call(order, Done)
    await catch_up(mesh, list(answers), rng)
    return True


async def restore(
    mesh: Mesh, archive: Archive, rng: Random, on_progress: OnProgress = ignore_progress
) -> Restored:
    """Gives each node in reach the archived packets that it lacks. Safe to repeat."""
    answers, result = (
        await upgraded_answers(mesh),
        Restored(unsigned_readings=archive.unsigned_readings),
    )
    survey, parameters = survey_of(mesh, answers), mesh.config.mesh
    accounts = {
        node: {each.series: each for each in holdings.series}
        for node in survey.storage
        if (holdings := survey.nodes[node])
    }
    # The other schemes cannot fold a packet after its time, so it is kept whole on a few nodes.
    scheme = find_scheme(parameters.scheme)
    copies = len(accounts) if scheme.refills else max(2, round(scheme.overhead(parameters)))
    turns, done, total = asyncio.Semaphore(_CONNECTIONS), 0, archive.packet_count

    async def give(node: str, packets: list[Packet]) -> set[Packet]:
        try:
            async with turns:
                with closing(mesh.client(node)) as client:
                    repeated = await deliver(
                        client, list(map(Block.plain, packets)), is_archived=True
                    )
        except AnykError as error:
            result.troubles[node] = str(error)
            return set()
        return set(packets) - {block.as_packet() for block in repeated}

    for packets in archive.packet_batches():
        due: dict[str, list[Packet]] = {}
        for packet in packets:
            nodes = [node for node in accounts if node not in result.troubles]
            nodes.sort(key=lambda node: short_digest((node, packet.id)))
            for node in nodes[:copies]:
                if _lacks(accounts[node], packet):
                    due.setdefault(node, []).append(packet)
        given = await asyncio.gather(*(give(node, each) for node, each in due.items()))
        result.packets += len(set[Packet]().union(*given))
        on_progress(done := done + len(packets), total)
    await catch_up(mesh, list(answers), rng)
    return result


def _lacks(account: dict[Series, Holding], packet: Packet) -> bool:
    name = packet.id
    its = account.get((name.source, name.incarnation))
    if its is None:
        return True
    is_held = not name.numbers - its.levels[name.level] - its.obsolete(name.level)
    return not (is_held or name.sequence < its.released)
