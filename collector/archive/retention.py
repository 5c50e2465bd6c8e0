"""Deletes an archive's old readings, and the packets that brought them."""

from anyk.collector.archive.database import Archive
from anyk.collector.archive.queries import latest, series_in
from anyk.collector.query.filter import ALL_READINGS
from anyk.collector.query.survey import Excuses
from anyk.common.data.packets import PacketId
from anyk.common.data.selection import Numbers, add_numbers

# Packets go roughly in order of generation. It looks past this many that have to stay.
_KEPT_PACKETS = 4096
_HAS_ANY = """SELECT 1 FROM {} WHERE source = ?1 AND incarnation = ?2
    AND sequence >= ?3 AND sequence < ?3 + ?4"""
_OF_THIS = "WHERE (source, incarnation) = ({0}.source, {0}.incarnation)"


def expire(archive: Archive, keep_for_s: float, now_us: int) -> int:
    """Returns how many readings it deleted. Those that come later and are as old are left out.

    Age counts from now or from the newest reading, whichever is earlier. So neither a clock that
    jumps nor a mesh that falls silent empties an archive. The last reading to arrive always stays,
    since the next id follows from it.
    """
    times_us = [reading.time_us for _, reading in latest(archive, ALL_READINGS)]
    if not times_us:
        return 0
    archive.keeps_from_us = max(-(2**62), min(now_us, max(times_us)) - round(keep_for_s * 1e6))
    query = "DELETE FROM readings WHERE source = ? AND topic IS ? AND time_us < ? AND id < ?"
    bounds = archive.keeps_from_us, archive.last_reading
    with archive.transaction():
        series = series_in(archive, ALL_READINGS)
        deleted = sum(archive.select(query, *each, *bounds).rowcount for each in series)
        archive.select(f"""DELETE FROM header_runs WHERE NOT EXISTS (SELECT 1 FROM readings
            {_OF_THIS.format("header_runs")} AND sequence BETWEEN first AND last)""")
        archive.select(f"""DELETE FROM parts WHERE (source, digest) IN (SELECT source, digest
            FROM parts AS part WHERE is_joined AND NOT place AND NOT EXISTS (SELECT 1 FROM readings
            {_OF_THIS.format("part")} AND sequence = part.sequence))""")
        _drop_empty_packets(archive)
    return deleted


def _drop_empty_packets(archive: Archive) -> None:
    """They are noted as let go, so that no report calls them missing."""
    query = """SELECT rowid, generation, first_reading, reading_count,
        source, incarnation, sequence, digest, version
        FROM packets WHERE reading_count AND generation < ? ORDER BY generation"""
    has_any = f"{_HAS_ANY.format('readings')} UNION ALL {_HAS_ANY.format('parts')}"
    let_go: Numbers = {}
    rows, fresh, kept, through = [], set(), 0, 0
    for row, generation, first, count, *fields in archive.select(query, archive.newest_generation):
        name = PacketId(*fields)
        if not archive.select(has_any, *name.series, first, count).fetchone():
            rows.append(row)
            add_numbers(let_go, [name])
            through = generation
            fresh |= {generation} if name.boot and not name.level else set()
        elif (kept := kept + 1) == _KEPT_PACKETS:
            break
    for row in rows:
        archive.select("DELETE FROM packets WHERE rowid = ?", row)
    # Compaction has removed most of these from the nodes, so few can be fetched again.
    for generation in fresh:
        archive.select("DELETE FROM fetched WHERE generation = ?", generation)
    archive.note_excuses(Excuses(let_go, [], through))
