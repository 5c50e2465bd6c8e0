from itertools import combinations

import pytest

from anyk.common.impairments import Impairments, LinkModel
from anyk.common.wire.requests import Description, Impair
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid, random_geometric, ring
from anyk.lab.sim.store import measure_store
from anyk.node.protocol.schemes.slices.dealing import Dealer
from support.layouts import REAL_LAYOUTS
from support.simulated import Sim


def mesh(topology, **choices):
    """Without compaction, so that a source has no copy of its own to help out with."""
    return Sim(topology, scheme="slices", compact_after_s=0, **choices)


def assert_any(sim, among):
    for nodes in combinations(among, sim.config.mesh.any):
        assert sim.from_disks(nodes)[0] == sim.sent


def by_role(sim):
    trees = {node: machine.node.scheme.tree for node, machine in sim.machines.items()}
    return {
        "root" if not tree.place.parent else "relay" if tree.children else "leaf": node
        for node, tree in trees.items()
    }


@pytest.mark.parametrize("query", ["random", "nearest"])
@pytest.mark.parametrize(
    "layout",
    [lambda: ring(30), lambda: random_geometric(60, None, 1), REAL_LAYOUTS["Freifunk Leipzig"]],
)
def test_exactly_m_nodes_decode_whatever_the_shape(layout, query):
    blueprint = draw_up(layout(), source_count=12)
    assert blueprint.parameters.scheme == "slices"
    result = measure_store(blueprint, 1, query=query, trials=50)
    assert (result["success_rate"], result["wrong_readings"]) == (1, 0)


def test_a_lone_source_costs_n_over_m():
    sim = mesh(grid(4, 3), any=4)
    sim.send("1", readings=5, size=20_000)
    stored = sum(machine.disk.stored_bytes for machine in sim.machines.values())
    assert 3 < stored / 100_000 < 3.3
    assert sim.from_disks("2468")[0] == sim.sent
    assert not sim.from_disks("246")[0]


@pytest.mark.parametrize("role", ["root", "relay", "leaf"])
@pytest.mark.parametrize("after_s", [None, 0.1, 0.2, 0.25, 0.3, 0.4])
def test_a_node_may_die_asleep_or_in_the_middle_of_a_deal(role, after_s):
    sim = mesh(grid(3, 2), links=LinkModel(delay_s=0.03), any=3, lost_after_s=1, epoch_s=0.1)
    sim.send()
    sim.world.run_for(100)
    alive = sim.others([victim := by_role(sim)[role]])
    if after_s:
        sim.send(alive, wait=False)
        sim.world.run_for(after_s)
    sim.stop([victim])
    assert not sim.send(alive)
    assert_any(sim, alive)
    sim.start([victim])
    sim.until(lambda: sim.margin().can_lose == 3, patience_s=60, step_s=5)
    assert_any(sim, sim.members)


def test_nodes_that_do_not_store_relay_and_send():
    sim = Sim(grid(3, 3), any=3, storage=list("13579"), sources=list("1248"))
    for _ in range(3):
        sim.send()
    assert_any(sim, "13579")
    sim.world.run_for(4000)
    assert not any(map(sim.blocks, "2468"))
    assert {name.level for block in sim.blocks("9") for name in block.packets} == {1}
    assert_any(sim, "13579")


def test_a_tree_that_changes_under_every_deal_stores_only_true_rows():
    sim = mesh(grid(3, 3), links=LinkModel(0.02, 0.05, loss=0.1), any=4, epoch_s=0.1)
    for step in range(30):
        sim.send(readings=1, wait=False)
        sim.world.run_for(sim.rng.uniform(0.1, 0.5))
        machine = sim.machines[sim.rng.choice(sim.sources)]
        machine.node.scheme.tree.start_election(sim.rng.random())
        sim.world.wake(machine, sim.world.now)
        if step % 10 == 5:
            sim.call("5", Impair(Impairments(cut=sim.rng.sample("2468", 2))), Description)
    assert not sim.send()
    assert sim.margin().can_lose == 5
    found, report = sim.from_disks(sim.members)
    assert (found, report.liars, sim.total("packets_rejected")) == (sim.sent, {}, 0)
    assert_any(sim, "13579")


def test_batches_grow_while_earlier_ones_are_under_way(monkeypatch):
    sizes, start = [], Dealer.start

    def noting(dealer, batch, *more, **options):
        sizes.append(sum(map(len, batch.packets)))
        start(dealer, batch, *more, **options)

    monkeypatch.setattr(Dealer, "start", noting)
    sim = mesh(grid(4, 3), links=LinkModel(delay_s=0.03), any=4)
    sim.send(readings=8, size=60_000)
    assert sizes[0] < 200_000
    assert 700_000 < max(sizes) < 900_000
    assert sim.from_disks("2468")[0] == sim.sent
