"""The report on what an archive holds, from all its syncs so far."""

from collections.abc import Iterator

from anyk.collector.archive.database import NAME, Archive
from anyk.collector.decode.repeats import Name
from anyk.collector.decode.report import Report
from anyk.common.data.packets import SEGMENT_LEVELS, PacketId
from anyk.common.data.ranges import Ranges

_ALL_NUMBERS = Ranges.between(0, 2**62 + 1)
# A generation, a name, the first reading and how many there are.
_Packet = tuple[int, PacketId, int, int]


def describe(archive: Archive, report: Report, *, counts_all: bool = True) -> None:
    """Unless it `counts_all` the readings, the caller counts those that it wants."""
    select = archive.select
    report.note_evictions(
        each for (each,) in select("SELECT ifnull(evicted_through, 0) FROM nodes")
    )
    report.note_excuses(archive.excuses)
    report.nodes_read.update({node: None for (node,) in select("SELECT node FROM witnesses")})
    waiting = set()
    for generation, name, problem in archive.references.undecoded():
        waiting.add(name.fields)
        report.note_undecoded(generation, name)
        report.problems.append(problem)
    for packet in archive.unread_packets():
        is_due = packet.id.fields not in waiting and report.is_selected(packet.id)
        if is_due and (reason := archive.why_locked(packet)):
            waiting.add(packet.id.fields)
            report.note_undecoded(packet.generation, packet.id)
            if reason not in report.problems:
                report.problems.append(reason)
    last: dict[str, tuple[int, Name]] = {}
    generations = set()
    for generation, name, first, count in sorted(_packets(archive)):
        generations.add(generation)
        if name.fields not in waiting and report.takes(generation, name):
            report.note_packet(generation, name, archive.lineage(generation, name), first, count)
            last[name.source] = generation, (*name.series, first + count - 1)
    for source, (generation, newest) in last.items():
        for reading in archive.named(newest):
            report.note_last_reading(generation, source, reading.time_us)
    for (generation,) in select("SELECT DISTINCT generation FROM kept_rows").fetchall():
        generations.add(generation)
        system, decoded = archive.equations(generation)
        for undecoded in filter(report.is_selected, sorted(system.packets - decoded)):
            report.note_undecoded(generation, undecoded)
    expected = 1
    for generation in sorted(generations):
        report.note_absent_generations(expected, generation - 1)
        expected = generation + 1
    report.note_parts(archive.parts)
    if counts_all:
        (report.readings,) = select("SELECT count(*) FROM readings").fetchone()


def _packets(archive: Archive) -> Iterator[_Packet]:
    """The last version of each, but none that a segment holds, so that a year is soon read."""
    query = f"""SELECT generation, first_reading, reading_count, {NAME} FROM packets AS p
        WHERE source = ? AND incarnation = ? AND version >> 60 = ? AND sequence >= ?
        AND sequence < ? AND NOT EXISTS (SELECT 1 FROM packets WHERE version > p.version
            AND (generation, source, incarnation, sequence)
            = (p.generation, p.source, p.incarnation, p.sequence))"""
    following = """SELECT source, incarnation FROM packets WHERE {}
        ORDER BY source, incarnation LIMIT 1"""
    series = archive.select(following.format("1")).fetchone()
    while series:
        left = _ALL_NUMBERS
        for level in *reversed(SEGMENT_LEVELS), 0:
            for pair in left.pairs():
                for generation, first, count, *fields in archive.select(
                    query, *series, level, *pair
                ):
                    yield generation, (name := PacketId(*fields)), first, count
                    if level and count:
                        left -= name.numbers
        later = archive.select(following.format("source = ? AND incarnation > ?"), *series)
        others = archive.select(following.format("source > ?"), series[0])
        series = later.fetchone() or others.fetchone()
