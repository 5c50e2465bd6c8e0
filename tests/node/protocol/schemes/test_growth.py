from collections import Counter
from random import Random

import pytest
from msgspec.structs import replace

from anyk.collector.decode.sink import Sink
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.impairments import LinkModel
from anyk.common.storage.pages import Codewords
from anyk.common.storage.records import OWN_SLOTS, ROWS
from anyk.common.wire.requests import Tap
from anyk.deploy.layout.topology import grid, random_geometric
from anyk.lab.sim.world import Observer
from anyk.node.protocol.schemes.growth import Growth
from support.simulated import Sim


def codewords(sim):
    disks = (machine.disk.synced() for machine in sim.machines.values())
    rows = (each for disk in disks for each in ROWS.items(disk, pytest.fail))
    return [block for key, block in rows if key[-1] not in OWN_SLOTS]


def rest(sim):
    sent = None
    while sent != (sent := sim.total("payloads_sent")):
        sim.world.run_for(3)


class PowerCutter(Observer):
    """Cuts the power in mid-swap, and counts each packet's copies after every sync."""

    def __init__(self, sim):
        self.sim, self.rng, self.cuts, self.fewest = sim, Random(1), 0, 99

    def on_write(self, machine):
        if self.rng.random() < 0.01 and self.cuts < 12:
            self.cuts += 1
            machine.cut_power()
            machine.boot()

    def on_sync(self, machine, written):
        copies = Counter(block.packets[0] for block in codewords(self.sim))
        self.fewest = min([self.fewest, *copies.values()])


def fewest_copies_under_faults():
    options = {"slots": 3, "rounds": 80}
    sim = Sim(grid(2, 2), scheme="uncoded", options=options, links=LinkModel(0.005, loss=0.1))
    cutter = PowerCutter(sim)
    sim.world.observers.append(cutter)
    assert not sim.send()
    assert cutter.cuts >= 6
    return cutter.fewest


def test_no_loss_or_crash_destroys_a_codeword():
    assert fewest_copies_under_faults() == 3


def test_the_copy_count_catches_a_node_that_drops_a_codeword_too_soon(monkeypatch):
    answer = Growth._on_swap

    def hasty(self, neighbor, swap):
        answer(self, neighbor, swap)
        epoch = self._epochs[swap.generation]
        self._settle(epoch, epoch.lent.pop(neighbor, None), has_left=True)

    monkeypatch.setattr(Growth, "_on_swap", hasty)
    assert fewest_copies_under_faults() < 3


@pytest.mark.parametrize(("scheme", "largest"), [("growth", 3), ("uncoded", 1)])
def test_degrees_grow_to_the_cap_and_the_mesh_comes_to_rest(scheme, largest):
    options = {"largest_degree": 3, "slots": 5, "rounds": 60}
    sim = Sim(random_geometric(12, 0.6, 1), scheme=scheme, options=options)
    assert not sim.send()
    rest(sim)
    degrees = Counter(len(block.packets) for block in codewords(sim))
    assert degrees.total() == 12 * 5
    assert max(degrees) == degrees.most_common(1)[0][0] == largest
    assert not any(machine.node.scheme._epochs for machine in sim.machines.values())


@pytest.mark.parametrize("active", [2, 4, 6, 9])
def test_long_swapping_among_few_packets_leaves_them_decodable_without_their_sources(active):
    sim = Sim(grid(4, 3), scheme="growth", options={"rounds": 400, "slots": 4})
    assert not sim.send(sim.sources[:active])
    rest(sim)
    assert len(LinearSystem(codewords(sim)).solve(sim.key).packets) == active


def test_more_sinks_bring_the_transitions_forward():
    def heaviest(sinks):
        sim = Sim(grid(5, 4), scheme="growth", options={"sinks": sinks, "rounds": 10})
        assert not sim.send()
        return max(len(block.packets) for block in codewords(sim))

    assert heaviest(1) == 1 < heaviest(8)


def test_a_sink_decodes_several_epochs_in_flight():
    sim = Sim(random_geometric(8, 0.7, 1), scheme="growth", epoch_s=1, options={"rounds": 300})
    sink, found, start, most_in_flight = Sink(sim.key), Counter(), 0, 0
    for turn in range(20):
        if turn < 3:
            sim.send(wait=False)
        sim.world.run_for(1)
        news = sim.call("1", Tap(start), Codewords)
        start = news.next
        most_in_flight = max(most_in_flight, len({block.generation for block in news.blocks}))
        packets = [packet for block in news.blocks for packet in sink.absorb(block)]
        found.update(
            (each.source, each.data)
            for packet in packets
            for each in packet.readings(sim.collector)
        )
        if found == sim.sent:
            break
    assert found == sim.sent
    assert most_in_flight == 3


def test_a_late_packet_wakes_its_generation_and_outlives_its_source():
    sim = Sim(grid(3, 3), scheme="growth", sources=["1", "9"], options={"rounds": 40})
    assert not sim.send(["1"])
    rest(sim)
    assert not sim.send(["9"])
    rest(sim)
    assert {block.generation for block in codewords(sim)} == {1}
    assert len(codewords(sim)) == 20
    assert sim.from_disks(sim.others(["1", "9"]))[0] == sim.sent


def test_a_source_that_is_cut_off_does_not_call_its_packet_spread():
    sim = Sim(grid(2, 1), scheme="growth", options={"rounds": 30})
    sim.machines["2"].cut_power()
    sim.send(["1"], wait=False)
    sim.world.run_for(60)
    assert sim.source("1").readings_pending == 3
    sim.machines["2"].boot()
    sim.until(lambda: not sim.source("1").readings_pending)
    assert sim.from_disks(["2"])[0] == sim.sent


def test_a_packet_leaves_its_source_although_every_node_is_crowded():
    sim = Sim(grid(3, 1), scheme="growth", sources=["1", "3"], options={"slots": 2, "rounds": 8})
    sim.send("3")
    rest(sim)
    sim.stop("23")
    sim.send("1", wait=False)
    sim.until(lambda: sim.source("1").packets_pending)
    sim.stop("1")
    codeword = replace(codewords(sim)[0], generation=sim.blocks("1")[-1].generation)
    for machine in sim.machines.values():
        for slot in range(2, 12):
            ROWS.put(machine.disk, (codeword.generation, slot), codeword)
        machine.disk.sync()
    sim.start("123")
    sim.until(lambda: not sim.source("1").readings_pending)
    assert any(source == "1" for source, _ in sim.from_disks("23")[0])
