import math
from collections import Counter
from random import Random

import pytest

from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import Topology, grid, random_geometric, ring, within_radius
from anyk.lab.sim.routes import Routes
from anyk.lab.sim.store import linked_world, measure_store
from anyk.node.protocol.routing.router import ToPoint
from support.layouts import REAL_LAYOUTS
from support.simulated import Sim


def routes_of(topology):
    return Routes(linked_world(draw_up(topology, source_count=1), 1))


def horseshoe():
    """Its tips are close together, and a greedy route between them is stuck at once."""
    places = [(0, y) for y in range(8)] + [(1, 0), (2, 0)] + [(3, y) for y in range(8)]
    return within_radius({str(n): place for n, place in enumerate(places)}, 1)


def scrambled(seed, places):
    """Links that have nothing to do with the positions."""
    rng = Random(seed)
    ids = [str(number) for number in range(30)]
    links = [(node, rng.choice(ids[:index])) for index, node in enumerate(ids) if index]
    links += [rng.sample(ids, 2) for _ in range(10)]
    return Topology.of({node: places(rng) for node in ids}, links)


AWKWARD = {
    "horseshoe": horseshoe(),
    "no unit disk": scrambled(1, lambda rng: (rng.random(), rng.random())),
    "no positions": scrambled(2, lambda rng: None),
    "some positions": scrambled(3, lambda rng: rng.choice([None, (rng.random(), 0.0)])),
    "coinciding": scrambled(4, lambda rng: (float(rng.randrange(2)), 0.0)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_every_pair_is_connected(name):
    routes, nodes = routes_of(AWKWARD[name]), AWKWARD[name].ids
    assert all(routes.between(a, b)[-1] == b for a in nodes for b in nodes)


@pytest.mark.parametrize("name", REAL_LAYOUTS)
def test_real_layouts(name, rng):
    topology = REAL_LAYOUTS[name]()
    routes, nodes = routes_of(topology), topology.parts()[0]
    for a, b in (rng.sample(nodes, 2) for _ in range(500)):
        assert routes.between(a, b)[-1] == b


def test_greedy_routes_are_shortest_on_a_grid():
    assert len(routes_of(grid(6, 6)).between("1", "36")) == 11


def test_routes_go_round_dead_neighbours_and_give_up_on_the_unreachable():
    sim = Sim(ring(8))
    sim.wipe("2")
    sim.world.run_for(15)
    routes = Routes(sim.world)
    assert routes.between("1", "3") == list("1876543")
    assert routes.between("1", "2") == []


def test_a_route_to_a_point_gets_round_a_void():
    assert routes_of(horseshoe()).follow("7", ToPoint(point=(3, 7)))[-1] == "17"


@pytest.mark.parametrize("has_positions", [True, False])
def test_rejection_evens_out_the_sample(has_positions):
    topology = random_geometric(40, None, 2)
    if not has_positions:
        topology = Topology(dict.fromkeys(topology.ids), topology.neighbors)
    routes, each = routes_of(topology), 150

    def spread_of_hits(evenly):
        hits = Counter(routes.to_random("1", seed, evenly)[-1] for seed in range(40 * each))
        return math.sqrt(sum((hits[node] / each - 1) ** 2 for node in topology.ids) / 40)

    # Chance alone gives 1 / sqrt(150) = 0.08.
    assert spread_of_hits(evenly=True) < 0.13
    assert not has_positions or spread_of_hits(evenly=False) > 0.4


@pytest.mark.parametrize("query", ["random", "nearest"])
@pytest.mark.parametrize("name", AWKWARD)
def test_dec_needs_no_good_positions(name, query):
    result = measure_store(draw_up(AWKWARD[name], source_count=6), 1, query=query, trials=50)
    assert (result["success_rate"], result["wrong_readings"]) == (1, 0)


def test_a_route_diverted_at_boot_does_not_cancel_a_hinted_handoff():
    sim = Sim(grid(3, 1), sources=["1"], scheme="dec-unicast")
    sim.machines["3"].disk.capacity_bytes = 0
    sim.send()
    sim.machines["2"].cut_power()
    sim.machines["1"].cut_power()
    sim.machines["1"].boot()
    sim.world.run_for(2.1)
    sim.machines["2"].boot()
    sim.machines["3"].disk.capacity_bytes = math.inf
    sim.until(lambda: not sim.source("1").packets_owed)
    assert sim.from_disks("3")[0] == sim.sent
