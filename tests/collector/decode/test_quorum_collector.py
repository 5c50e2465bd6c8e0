import asyncio
from contextlib import closing
from threading import get_ident

import pytest
from msgspec.structs import replace

from anyk.collector.collect import Origin
from anyk.collector.decode.quorum_collector import QuorumCollector
from anyk.collector.decode.report import Report
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.config.settings import Tuning
from anyk.common.data.packets import PacketId
from anyk.common.data.samples import Samples
from anyk.common.errors import AnykError
from anyk.common.storage.records import ROWS
from anyk.common.wire.requests import Append, Stored
from anyk.deploy.layout.topology import Topology, grid
from support.simulated import Sim


@pytest.fixture(params=["slices", "dec"])
def sim(request):
    """Without the sources' own copies, which decode by themselves."""
    sim = Sim(grid(9, 1), scheme=request.param, any=3, compact_after_s=0)
    sim.send()
    sim.send()
    return sim


def cut_short(sim, node, generation):
    """Leaves it the first row, or the first slice, of that generation."""
    disk = sim.machines[node].disk
    for key, block in list(ROWS.items(disk, None, within=(generation,))):
        names = block.packets[:1] if block.slicing else block.packets
        rows = {"coefficients": block.coefficients[:1], "payloads": block.payloads[:1]}
        ROWS.put(disk, key, replace(block, packets=names, **rows))


def test_it_stops_at_the_nearest_m_nodes(sim):
    found, report = sim.collect("1")
    assert found == sim.sent
    assert list(report.nodes_read) == ["1", "2", "3"]


def test_it_asks_further_when_rows_fall_short(sim):
    sim.wipe("2")
    sim.machines["2"].boot()
    cut_short(sim, "3", 2)
    sim.until(sim.world.is_linked)
    found, report = sim.collect("1")
    assert found == sim.sent
    assert list(report.nodes_read) == ["1", "2", "3", "4", "5"]


def test_a_neighbour_that_has_just_died_is_gone_round():
    sim = Sim(grid(3, 3), any=8)
    sim.send()
    sim.wipe("2")
    assert sim.collect("1")[0] == sim.sent


def test_islands_add_up(sim):
    sim.wipe("345678")
    assert not sim.collect("1")[1].is_complete
    assert sim.collect("1", "9")[0] == sim.sent


def test_too_few_nodes_give_what_they_determine_and_name_the_rest(sim):
    sim.send(["4"])
    found, report = sim.collect("1", max_nodes=2)
    assert not report.is_complete
    missing = report.as_json()["sources"]["4"]["missing"][0]
    if sim.config.mesh.scheme == "dec":
        # A packet that is alone in its generation is whole on every node.
        assert (found.total(), found - sim.sent, report.undecoded_packets) == (3, {}, 18)
        assert missing["readings"] == [(0, 5)]
    else:
        assert (found, report.undecoded_packets, missing["packets"]) == ({}, 19, [(0, 2)])


def test_too_few_nodes_give_their_own_readings_where_sources_keep_them():
    sim = Sim(grid(4, 1), any=3)
    sim.send()
    found, report = sim.collect("1", max_nodes=2)
    assert found == {key: count for key, count in sim.sent.items() if key[0] in "12"}
    assert (report.is_complete, report.sources_with_gaps) == (False, ["3", "4"])


def test_a_false_row_with_a_true_checksum_gives_no_wrong_byte(sim):
    disk = sim.machines["1"].disk
    for key, block in list(ROWS.items(disk, None, within=(1,))):
        false = [row[:20] + bytes(2) + row[22:] for row in block.payloads]
        ROWS.put(disk, key, replace(block, payloads=false))
    found, report = sim.collect("1", max_nodes=3)
    assert not found - sim.sent
    assert report.unverified_packets == 9
    assert not report.is_complete


def test_a_rotten_row_is_passed_over(sim):
    disk = sim.machines["2"].disk
    key = disk.keys(b"r", b"s", 1)[0]
    disk.put(key, disk.get(key)[:-1] + b"?")
    found, report = sim.collect("1")
    assert found == sim.sent
    assert report.problems == ["node 2 has 1 damaged records"]


def test_a_silent_source_is_no_error():
    sim = Sim(grid(3, 1), any=2)
    sim.send(["1", "2"])
    _, report = sim.collect("1")
    assert report.is_complete
    assert report.silent_sources == ["3"]


def test_readings_that_never_left_a_dead_source_are_on_its_disk(sim):
    sim.send(["1"], wait=False)
    sim.machines["1"].cut_power()
    assert sim.from_disks("123")[0] == sim.sent


def test_a_dead_attachment_is_an_error(sim):
    sim.wipe("1")
    with pytest.raises(AnykError, match="attach to another node"):
        sim.collect("1")


@pytest.mark.parametrize("scheme", ["slices", "dec"])
@pytest.mark.parametrize("cause", ["away", "full"])
@pytest.mark.parametrize("source_lives", [False, True])
def test_a_packet_that_the_nearest_nodes_missed_is_found(scheme, cause, source_lives):
    sim = Sim(grid(5, 1), scheme=scheme, any=2, lost_after_s=2, tuning=Tuning(catch_up_bytes=0))
    sim.send("1")
    for node in "12":
        if cause == "away":
            sim.machines[node].cut_power()
        else:
            sim.machines[node].disk.capacity_bytes = 0
    assert not sim.send("5")
    sim.wipe("" if source_lives else "5")
    for node in "12":
        sim.machines[node].boot()
    sim.world.run_for(15)
    found, report = sim.collect("1")
    assert found == sim.sent
    assert report.is_complete


def test_a_part_that_works_by_itself_and_was_not_read_is_named():
    sim = Sim(Topology.of(dict.fromkeys("abcxyz"), ["ab", "bc", "xy"]), any=2)
    sim.send("ax")
    assert sim.collect("a")[1].out_of_reach == ["x", "y"]
    assert not sim.collect("a")[1].is_complete
    assert sim.collect("a", "x")[0] == sim.sent


def test_large_generations_decode_on_threads_in_order_and_can_still_ask_further(monkeypatch):
    sim, threads, solve = Sim(grid(4, 1), any=2), set(), LinearSystem.solve
    sim.send(readings=6, size=50_000)
    sim.machines["2"].disk.delete(sim.machines["2"].disk.keys(b"r", b"s", 9)[4])
    cut_short(sim, "1", 2)
    monkeypatch.setattr(
        LinearSystem, "solve", lambda *given: threads.add(get_ident()) or solve(*given)
    )
    found, report = sim.collect("1")
    assert (found, report.is_complete) == (sim.sent, True)
    assert [key for key in found if key[0] == "3"] == [key for key in sim.sent if key[0] == "3"]
    assert threads - {get_ident()}


def test_data_that_arrives_during_a_collection_is_not_called_missing():
    sim = Sim(grid(4, 1), any=3)
    sim.send()

    async def collect_with_a_pause():
        async with Origin(["1"]).holders(sim) as holders:
            report = Report(sim)
            async for _ in QuorumCollector(holders, sim, report).readings(lambda *_: None):
                if report.packets == 1:
                    for node in sim.members:
                        with closing(sim.client(node)) as client:
                            await client.call(Append(99, 0, Samples([b"late"])), Stored)
                    await asyncio.sleep(10)
            return report

    report = sim.run(collect_with_a_pause())
    assert (report.is_complete, report.readings) == (True, 16)


def test_a_packet_that_was_sighted_and_did_not_come_is_missing():
    report = Report(Sim(grid(1, 1)))
    report.note_sighting(1, PacketId("1", 5, 0, 0))
    assert report.sources_with_gaps == ["1"]
