from contextlib import closing

import pytest

from anyk.client.upload import send_all
from anyk.collector.archive.database import Archive
from anyk.collector.archive.queries import matching
from anyk.collector.archive.retention import expire
from anyk.collector.collect import Origin, collect_into, collect_once
from anyk.collector.query.filter import ALL_READINGS, Filter
from anyk.common.data.headers import packed
from anyk.common.data.parts import split
from anyk.common.data.samples import Samples
from anyk.common.tables.header import Header
from support.compacting import DAY_S, Compacting

SECOND_US = 10**6
HEADERS = [(0, packed(Header(("celsius",))))]


def filled(**choices):
    """A reading at each of the seconds 0 to 9 from both sources, and a large one at 2."""
    sim = Compacting(**choices)
    large = Samples.join(list(split(bytes(150_000), "cam", 2 * SECOND_US, 60_000)))
    for second in range(10):
        topics = [["", "a/x", "a/y"][second % 3]]
        samples = Samples([b"%d" % second], [second * SECOND_US], topics, HEADERS)
        sim.run(send_all(sim, {"1": samples, "2": samples}, wait=True, token=second))
        if second == 2:
            sim.run(send_all(sim, {"1": large}, wait=True, token=99))
    return sim


def read(archive, wanted=ALL_READINGS):
    return [each for batch in matching(archive, wanted) for each in batch]


def test_an_archive_answers_as_the_mesh_does_and_scans_no_table(tmp_path):
    sim = filled()
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        sim.run(collect_into(archive, sim, Origin(["6"])))
        statements = []
        archive._connection.set_trace_callback(statements.append)
        for wanted, count in [
            (Filter(3 * SECOND_US, 6 * SECOND_US), 6),
            (Filter(sources=["2"], topics=["a/+"]), 6),
            (Filter(latest=True), 7),
            (Filter(until_us=2 * SECOND_US, latest=True), 4),
        ]:
            live = []
            sim.run(collect_once(sim, Origin(["6"]), live.extend, wanted=wanted))
            found = read(archive, wanted)
            assert (set(found), len(found)) == (set(live), count)
        archive._connection.set_trace_callback(None)
        plans = [step[-1] for s in statements for step in archive.select(f"EXPLAIN QUERY PLAN {s}")]
        assert plans
        assert not [step for step in plans if step.startswith("SCAN")]


def test_the_report_on_an_archive_reads_no_packet_that_a_segment_holds(tmp_path):
    sim = Compacting()
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        for packets, pause_s in (20, DAY_S), (1, 0):
            sim.trickle(packets)
            sim.run(collect_into(archive, sim, Origin(["6"])))
            sim.world.run_for(pause_s)
        statements = []
        archive._connection.set_trace_callback(statements.append)
        report = sim.run(collect_into(archive, sim, Origin(), wanted=Filter(latest=True)))
        archive._connection.set_trace_callback(None)
        assert archive.packet_count > 42
        assert (report.is_complete, report.packets) == (True, archive.packet_count - 40)
        plans = [step[-1] for s in statements for step in archive.select(f"EXPLAIN QUERY PLAN {s}")]
        assert any("packets_by_level" in step and "sequence>?" in step for step in plans)


@pytest.mark.parametrize("choices", [{}, {"compact_after_s": 0}])
def test_retention_deletes_old_readings_and_calls_none_of_them_missing(choices, tmp_path):
    sim = filled(**choices)
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        sim.run(collect_into(archive, sim, Origin(["6"])))
        # The clock has jumped, or the mesh has been silent for a year.
        assert expire(archive, 4, now_us=10**15) == 11
        for table in "packets", "header_runs":
            assert archive.select(f"SELECT count(*) FROM {table}").fetchone() == (10,)
        assert not archive.select("SELECT * FROM parts").fetchall()
        for origin in Origin(), Origin(["6"]):
            report = sim.run(collect_into(archive, sim, origin))
            assert (report.is_complete, report.readings, report.problems) == (True, 10, [])
            assert sorted(int(each.data) for each in read(archive)) == sorted([*range(5, 10)] * 2)
            # Segments bring the old readings again.
            sim.world.run_for(DAY_S)


def test_a_batch_of_large_readings_is_small(tmp_path):
    with closing(Archive(tmp_path / "archive", Compacting())) as archive:
        for number in range(3):
            values = number, bytes(5_000_000)
            archive.select("INSERT INTO readings VALUES (NULL, '1', 0, ?, 0, NULL, ?)", *values)
        assert [len(batch) for _, batch in archive.batches()] == [1, 1, 1]
