from itertools import combinations

import pytest

from anyk.common.config.settings import Parameters
from anyk.common.data.packets import Packet
from anyk.common.impairments import LinkModel
from anyk.common.storage.records import LATEST, OUTBOX
from anyk.deploy.layout.topology import Topology, grid, random_geometric, ring
from anyk.node.protocol.schemes.dec import holder_chance
from anyk.node.protocol.schemes.dec_unicast import route_count
from support.simulated import Sim

SCHEMES = pytest.mark.parametrize("scheme", ["slices", "dec", "dec-unicast"])


@pytest.mark.parametrize("scheme", ["slices", "dec"])
def test_every_set_of_m_nodes_returns_everything(scheme):
    sim = Sim(grid(3, 3), scheme=scheme, any=3)
    assert not sim.send()
    assert not sim.send(["1", "5"], readings=1)
    for nodes in combinations(sim.members, 3):
        found, report = sim.from_disks(nodes)
        assert found == sim.sent
        assert report.is_complete


@SCHEMES
@pytest.mark.parametrize("field", ["gf256", "gf65536"])
def test_few_sources_all_destroyed(scheme, field):
    sim = Sim(grid(5, 4), source_count=4, scheme=scheme, field=field)
    assert sim.config.mesh.any == 4
    assert not sim.send()
    storage = sim.others(sim.sources)
    # One combination of the packets, or one of the slices of each.
    rows = 4 if scheme == "slices" else 1
    assert all([len(block.payloads) for block in sim.blocks(node)] == [rows] for node in storage)
    whole = sum(sim.from_disks(sim.rng.sample(storage, 4))[0] == sim.sent for _ in range(50))
    assert whole >= (50 if scheme != "dec-unicast" and field == "gf65536" else 48)


@SCHEMES
@pytest.mark.parametrize("topology", [grid(1, 1), grid(2, 1), ring(3), grid(7, 1)])
def test_one_source_on_a_tiny_mesh(scheme, topology):
    sim = Sim(topology, sources=["1"], scheme=scheme)
    assert not sim.send()
    assert all(sim.from_disks([node])[0] == sim.sent for node in sim.members)


def test_the_papers_number_of_routes():
    assert route_count(Parameters(any=100, source_count=100, storage_count=1000)) == 231


def test_a_packet_enters_each_node_once_and_no_copy_is_kept():
    sim = Sim(random_geometric(30, None, 1), scheme="dec", any=10, compact_after_s=0)
    sim.send(size=1000, readings=1)
    assert sim.total("payloads_sent") == 30 * 29
    for machine in sim.machines.values():
        # A source keeps its own latest reading, for averages.
        (latest,) = LATEST.keys(machine.disk)
        LATEST.delete(machine.disk, latest)
        # Three rows, and for each source a name and a record of holdings.
        assert machine.disk.used_bytes < 3 * 1400 + 30 * (30 + 25)
        assert not any(
            line in machine.disk.get(key)
            for _, line in sim.sent
            for key in machine.disk.keys(b"", b"~", 99)
        )


@pytest.mark.parametrize("scheme", ["slices", "dec"])
def test_a_repeated_packet_changes_nothing_and_under_dec_moves_no_payload(scheme):
    sim = Sim(grid(3, 2), scheme=scheme)
    sim.send(["1"], wait=False)
    disk = sim.machines["1"].disk
    sim.until(lambda: OUTBOX.last_key(disk), step_s=0.01)
    sealed = OUTBOX.get(disk, (1,), None)
    sim.until(lambda: not sim.source("1").readings_pending)
    blocks, payloads = [sim.blocks(node) for node in sim.members], sim.total("payloads_sent")
    outcomes = []
    sim.machines["4"].node.scheme.spread(Packet(sealed.id, 1, sealed.raw), outcomes.append)
    sim.until(lambda: outcomes)
    assert outcomes[0].holders == 6
    assert [sim.blocks(node) for node in sim.members] == blocks
    assert scheme != "dec" or sim.total("payloads_sent") == payloads


def test_no_node_is_starved_by_its_position(monkeypatch):
    """Half of the nodes crowd into a corner, where random points almost never fall."""
    monkeypatch.setattr("anyk.node.protocol.schemes.dec._EVERYWHERE_FROM", 0.9)
    spread_out = random_geometric(80, 0.3, 1)
    positions = {
        node: (x / 50, y / 50) if int(node) % 2 else (x, y)
        for node, (x, y) in spread_out.positions.items()
    }
    links = [
        (a, b)
        for a, b in combinations(positions, 2)
        if abs(complex(*positions[a]) - complex(*positions[b])) < 0.35
    ]
    sim = Sim(Topology.of(positions, links), scheme="dec", source_count=60, any=60)
    chance = holder_chance(sim.config.mesh)
    assert chance < 0.5
    assert not sim.send(readings=1)
    assert min(len(sim.blocks(node)[0].packets) for node in sim.members) > 60 * chance / 2


@SCHEMES
def test_spreading_survives_a_bad_network(scheme):
    links = LinkModel(jitter_s=0.05, loss=0.2, duplication=0.1, bytes_per_s=250_000)
    sim = Sim(grid(3, 3), links=links, scheme=scheme)
    assert not sim.send(size=2000)
    assert sim.collect("9")[0] == sim.sent


def test_readings_stay_pending_while_too_few_nodes_are_in_reach():
    sim = Sim(grid(4, 1), any=3)
    sim.machines["3"].cut_power()
    sim.send(["1"], wait=False)
    sim.world.run_for(120)
    assert sim.source("1").readings_pending == 3
    assert sim.source("1").obstacle == "it reaches only 2 of the 3 nodes it needs"
    sim.machines["3"].boot()
    sim.until(lambda: not sim.source("1").readings_pending)
    assert sim.from_disks("234")[0] == sim.sent


def test_a_node_that_was_away_catches_up_by_hinted_handoff():
    sim = Sim(grid(3, 2), scheme="dec", any=2)
    sim.machines["6"].cut_power()
    assert not sim.send(sim.others("6"))
    assert sim.source("1").packets_owed == 1
    sim.world.run_for(600)
    sim.machines["6"].boot()
    sim.until(lambda: not any(sim.source(node).packets_owed for node in sim.members))
    assert sim.from_disks("16")[0] == sim.sent


def test_a_packet_of_another_mesh_is_never_stored():
    ours, theirs = Sim(grid(2, 1)), Sim(grid(1, 1), seed=2)
    theirs.send(wait=False)
    disk = theirs.machines["1"].disk
    theirs.until(lambda: OUTBOX.last_key(disk), step_s=0.01)
    sealed, outcomes = OUTBOX.get(disk, (1,), None), []
    ours.machines["1"].node.scheme.spread(Packet(sealed.id, 1, sealed.raw), outcomes.append)
    ours.until(lambda: outcomes)
    assert ours.blocks("2") == []
    assert ours.machines["2"].counters["packets_rejected"] == 1
