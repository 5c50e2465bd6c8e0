import math
from dataclasses import replace
from itertools import combinations

import pytest

from anyk.common.data.packets import PacketId
from anyk.common.errors import InputError
from anyk.common.impairments import Impairments, LinkModel
from anyk.common.wire.requests import Description, Impair
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import Topology, grid, random_geometric, ring
from anyk.lab.sim.store import measure_store
from anyk.node.protocol.schemes.mix.messages import Announce, Mixed, row_checksum
from support.layouts import REAL_LAYOUTS
from support.simulated import Sim


def assert_any(sim, count, among=None):
    for nodes in combinations(among or sim.storage, count):
        assert sim.from_disks(nodes)[0] == sim.sent


def barbell():
    halves = [[str(n) for n in range(start, start + 20)] for start in (0, 20)]
    links = [(a, b) for half in halves for a in half for b in half] + [("19", "20")]
    return Topology.of(dict.fromkeys(halves[0] + halves[1]), links)


@pytest.mark.parametrize("query", ["random", "nearest"])
@pytest.mark.parametrize(
    "layout",
    [
        barbell,
        lambda: ring(40),
        lambda: random_geometric(100, None, 1),
        REAL_LAYOUTS["IoT-LAB Grenoble, 1.5 m"],
        REAL_LAYOUTS["Freifunk Leipzig"],
    ],
)
def test_exactly_k_nodes_decode_whatever_the_shape(layout, query):
    blueprint = draw_up(layout(), scheme="mix", source_count=12)
    result = measure_store(blueprint, 1, query=query, trials=100)
    assert (result["success_rate"], result["wrong_readings"]) == (1, 0)


def test_it_costs_a_fraction_of_dec():
    topology = random_geometric(200, None, 1)
    mix, dec = (draw_up(topology, scheme=name, source_count=40) for name in ("mix", "dec"))
    spent = [measure_store(each, 1, trials=1)["transmissions"] for each in (mix, dec)]
    assert spent[0] < spent[1] / 5


@pytest.mark.parametrize("field", ["gf256", "gf65536"])
def test_late_packets_join_several_rows_a_node(field):
    sim = Sim(grid(4, 2), scheme="mix", any=3, source_count=7, field=field)
    first, second, third = sim.sources[:1], sim.sources[1:6], sim.sources[6:]
    for group in (first, second, third):
        sim.send(group, size=50 * len(group))
    shapes = {(len(b.packets), len(b.payloads)) for n in sim.members for b in sim.blocks(n)}
    assert shapes == {(7, 3)}
    assert_any(sim, 3)


def test_a_node_that_was_away_gets_only_its_own_rows():
    sim = Sim(grid(4, 3), scheme="mix", any=6, source_count=11, lost_after_s=1)
    (away,) = sim.others(sim.sources)
    sim.stop([away])
    sim.send()
    rows = {node: sim.blocks(node) for node in sim.others([away])}
    sim.start([away])
    sim.until(lambda: not any(sim.source(node).packets_owed for node in sim.sources))
    assert {node: sim.blocks(node) for node in rows} == rows
    assert sim.from_disks([away, *sim.rng.sample(list(rows), 5)])[0] == sim.sent


def test_the_tree_is_rebuilt_when_its_root_and_links_fail():
    links = LinkModel(delay_s=0.02, jitter_s=0.05, loss=0.2)
    sim = Sim(grid(3, 3), links=links, scheme="mix", any=3, source_count=5)
    sim.send()
    trees = {node: machine.node.scheme.tree for node, machine in sim.machines.items()}
    (root,) = (node for node, tree in trees.items() if tree.place.parent is None)
    sim.call("5", Impair(Impairments(cut=["2", "4"])), Description)
    sim.stop([root])
    sim.send([node for node in sim.sources if node != root])
    assert_any(sim, 3, sim.others([root]))
    assert len({trees[node].place.term for node in sim.others([root])}) == 1


def test_a_broadcast_that_misses_a_node_leaves_its_packets_pending():
    sim = Sim(grid(3, 2), scheme="mix", any=1, sources=["1"])
    sim.send()
    leaf = next(
        m.node.scheme.tree for m in sim.machines.values() if not m.node.scheme.tree.children
    )
    places = sim.machines[leaf.place.parent].node.scheme.tree._places
    hidden = {name: places.pop(name) for name in list(places) if places[name] == leaf.place}
    sim.send(wait=False)
    sim.world.run_for(100)
    assert sim.source("1").packets_pending
    places.update(hidden)
    sim.until(lambda: not sim.source("1").packets_pending)
    assert_any(sim, 1)


def test_a_row_that_is_damaged_on_its_way_is_not_stored():
    sim = Sim(grid(4, 2), scheme="mix", any=4, source_count=7)
    spoilt = []
    for machine in sim.machines.values():

        def send(neighbor, message, really=machine.node.host.send):
            if isinstance(message, Mixed) and len(spoilt) < 2:
                spoilt.append(message)
                message.payload = message.payload[::-1]
            really(neighbor, message)

        machine.node.host.send = send
    sim.send()
    assert sim.total("packets_rejected")
    assert_any(sim, 4)


def test_an_idle_tree_is_quiet():
    sim = Sim(grid(3, 3), scheme="mix")
    sim.send()
    sim.world.run_for(10)
    before = sim.total("messages_received")
    sim.world.run_for(600)
    assert sim.total("messages_received") == before


@pytest.mark.parametrize("scheme", ["slices", "mix", "dec", "dec-unicast"])
def test_only_the_rim_stores_and_a_collector_there_gets_everything(scheme):
    sim = Sim(grid(6, 6), scheme=scheme, storage=["perimeter"], source_count=5)
    rim = [node for node, each in sim.members.items() if {0, 5} & set(each.position)]
    assert (sim.storage, sim.config.mesh.storage_count) == (rim, 20)
    assert not set(sim.sources) & set(rim)
    for _ in range(2):
        sim.send()
    assert [node for node in sim.members if sim.blocks(node)] == rim
    # The paper's scheme promises only most sets of k.
    size = 7 if scheme == "dec-unicast" else 5
    assert all(sim.from_disks(sim.rng.sample(rim, size))[0] == sim.sent for _ in range(10))
    start_election, report = sim.collect("15")
    assert (start_election, report.is_complete, set(report.nodes_read) <= set(rim)) == (
        sim.sent,
        True,
        True,
    )
    assert set(sim.put("f", b"x")) <= set(rim)
    sim.wipe(sim.others(rim))
    start_election, report = sim.collect("1")
    assert (start_election, report.is_complete) == (sim.sent, True)


@pytest.mark.parametrize("scheme", ["slices", "mix", "dec", "dec-unicast"])
def test_relays_carry_readings_and_repairs_and_are_no_witnesses(scheme):
    sim = Sim(grid(7, 1), scheme=scheme, storage=["1", "6", "7"], sources=["3"], any=2)
    sim.send()
    sim.renew("14")
    assert sim.repair().is_complete
    assert_any(sim, 2)
    assert not any(map(sim.blocks, "2345"))
    sim.wipe("367")
    assert not sim.from_disks("245")[1].is_complete


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"storage": ["99"]}, "not a node"),
        ({"storage": []}, "names no node"),
        ({"storage": ["1"], "any": 2}, "that store"),
        ({"storage": ["1"], "scheme": "growth"}, "every node stores"),
    ],
)
def test_roles_that_cannot_work_are_refused(choices, message):
    with pytest.raises(InputError, match=message):
        draw_up(grid(3, 3), **choices)


def test_perimetric_cost_grows_no_faster_than_ln_n():
    def per_node(side, scheme):
        count = 4 * (side - 1) // 3
        blueprint = draw_up(
            grid(side, side), scheme=scheme, storage=["perimeter"], source_count=count
        )
        return measure_store(blueprint, 1, trials=1)["transmissions_per_node"] / math.log(count)

    for scheme in ("dec-unicast", "mix"):
        assert per_node(20, scheme) < 1.2 * per_node(10, scheme)


def test_any_m_suffice_even_while_k_is_underestimated():
    blueprint = draw_up(grid(4, 3), scheme="mix", any=6, source_count=11)
    sim = Sim(replace(blueprint, parameters=blueprint.parameters.resized(source_count=6)))
    sim.send()
    for _ in range(20):
        assert sim.from_disks(sim.rng.sample(sim.storage, 7))[0] == sim.sent


def test_not_even_the_root_can_spoil_an_old_generation():
    sim = Sim(grid(3, 2), scheme="mix", any=3, source_count=5)
    sim.send()
    sim.world.run_for(61)
    (root,) = (m.node for m in sim.machines.values() if m.node.scheme.tree.place.parent is None)
    children = root.scheme.tree.children
    root.host.send_to_each(children, Announce(7, 1, [PacketId("1", 1, 1, 1)]))
    sim.world.wake(machine := sim.machines[root.host.profile.id], sim.world.now)
    sim.world.run_for(1)
    for _ in range(12):
        root.host.send_to_each(
            children, Mixed(7, b"\1", 1, row_checksum(b"\1", 1, b"junk"), b"junk")
        )
    sim.world.wake(machine, sim.world.now)
    sim.world.run_for(1)
    assert sim.total("packets_rejected") == len(children)
    assert_any(sim, 3)
