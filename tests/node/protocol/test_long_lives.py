"""What a start costs, and what a node remembers, does not grow with its history."""

import pytest

from anyk.common.config.settings import Tuning
from anyk.common.impairments import Impairments
from anyk.common.storage.records import COMPARED, ROWS
from anyk.common.wire.requests import Description, Impair
from anyk.deploy.layout.topology import grid
from anyk.lab.chaos.run import run_chaos
from anyk.node.protocol.compaction import sweep
from anyk.node.protocol.repair import comparisons
from anyk.node.protocol.schemes.slices import labels
from support.compacting import Compacting
from support.simulated import Sim


@pytest.fixture(autouse=True)
def _short_memories(monkeypatch):
    monkeypatch.setattr(comparisons, "_STEP", 1)
    monkeypatch.setattr(sweep, "_RECORDS_PER_TURN", 4)
    monkeypatch.setattr(labels, "_SPARE_ALIASES", 0)


def restart(sim, nodes, then_s=60):
    sim.stop(nodes)
    sim.start(nodes)
    sim.world.run_for(then_s)


def generations_read(sim, monkeypatch, action):
    """Of all nodes' rows."""
    read, get = set(), ROWS.get
    with monkeypatch.context() as patch:
        patch.setattr(ROWS, "get", lambda s, key, *a: read.add(key[0]) or get(s, key, *a))
        action()
    return read


def line(**choices):
    return Sim(grid(4, 1), any=1, lost_after_s=5, compact_after_s=0, **choices)


def cut(sim, node, *others):
    sim.call(node, Impair(Impairments(cut=list(others))), Description)


def test_a_restart_reads_no_old_rows_but_a_repair_does(monkeypatch):
    sim = line(sources=["1"])
    for _ in range(40):
        sim.send()
    assert min(generations_read(sim, monkeypatch, lambda: restart(sim, "3"))) == 1
    assert min(generations_read(sim, monkeypatch, lambda: restart(sim, "3"))) > 20
    assert min(generations_read(sim, monkeypatch, sim.repair)) == 1


def test_a_sweep_after_a_start_stops_short_of_old_segments(monkeypatch):
    sim = Compacting(sources=["1"], compact_after_s=3600)
    for _ in range(8):
        sim.trickle(4)
        sim.compact()
    restart(sim, "4")
    sim.trickle(4)
    before = sim.names("4")
    sim.until(lambda: sim.names("4") - before, 4000, 5)
    sim.world.run_for(30)
    assert 0 in sim.levels("4")
    read = generations_read(sim, monkeypatch, lambda: restart(sim, "4"))
    # An audit may ask for one of them.
    assert len(read & {4, 8, 12, 16}) <= 1
    assert 0 not in sim.levels("4")


def test_an_old_packet_that_turns_up_late_reaches_everyone():
    sim = line(sources=["1", "4"], tuning=Tuning(heals=False))
    cut(sim, "2", "3")
    sim.send("1")
    sim.stop("1")
    for _ in range(12):
        sim.send("4")
    restart(sim, "4")
    assert list(COMPARED.keys(sim.machines["4"].disk))
    cut(sim, "2")
    sim.until(lambda: sim.from_disks("4")[0] == sim.sent, 300, 10)


def test_old_namesakes_are_found_after_a_long_partition_with_restarts():
    """Both copies of node 1 sealed as many packets, so no holding shows one to be lacking."""
    sim = Sim(grid(3, 2), any=1, sources=["1", "6"], lost_after_s=5, compact_after_s=0)
    sim.send("1")
    copy = sim.back_up("1")
    for away in ("2356", "4"):
        sim.stop(away)
        sim.put_back("1", copy)
        sim.start(sim.others("1" + away))
        sim.world.run_for(30)
        sim.send("1")
        sim.stop("1")
    for _ in range(12):
        sim.send("6")
    restart(sim, "2356")
    assert list(COMPARED.keys(sim.machines["3"].disk))
    sim.start("4")
    sim.world.run_for(300)
    assert all(sim.from_disks(node)[0] == sim.sent for node in "23456")


def test_a_source_that_starts_anew_for_each_packet_leaves_few_aliases():
    sim = Sim(grid(4, 2), any=2, sources=["1"])
    for _ in range(20):
        sim.send()
        restart(sim, "1", 1)
    for machine in sim.machines.values():
        kept = machine.node.scheme._labels
        assert max(map(len, [kept._aliases, *kept._heard.values()])) <= 3
    assert not sim.total("packets_rejected")
    assert sim.from_disks("78")[0] == sim.sent


@pytest.mark.parametrize("seed", [2, 5, 5043])
def test_every_promise_holds(seed):
    assert run_chaos(seed)["failure"] is None
