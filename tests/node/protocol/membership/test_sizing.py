from dataclasses import replace
from itertools import combinations

import pytest

from anyk.common.config.settings import Tuning
from anyk.common.storage.records import Size
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid, random_geometric
from support.discovering import counts, restart, sizes, told_nothing
from support.simulated import Sim


@pytest.mark.parametrize("seed", range(3))
def test_nodes_count_the_mesh_and_store_for_it(seed):
    topology = random_geometric(45, None, seed)
    sim = told_nothing(topology, source_count=20)
    sim.until(lambda: counts(sim) == {(45, 20)}, patience_s=60, step_s=1)
    ((left, bottom, right, top),) = {size.region for size in sizes(sim)}
    assert all(left < x < right and bottom < y < top for x, y in topology.positions.values())
    assert (right - left) * (top - bottom) < 1.5
    assert {machine.node.describe().any for machine in sim.machines.values()} == {15}
    sim.send()
    assert sim.from_disks(sim.rng.sample(topology.ids, 15))[0] == sim.sent


def test_deaths_do_not_lower_the_counts_but_a_revision_does():
    sim = told_nothing(grid(4, 2))
    sim.until(lambda: counts(sim) == {(8, 8)}, step_s=1)
    sim.wipe(["4", "8"])
    restart(sim, sim.machines["3"])
    sim.world.run_for(60)
    assert counts(sim) == {(8, 8)}
    assert set(sim.machines["3"].node.host.links.absent()) == {"4"}
    node = sim.machines["1"].node
    parameters = node.host.profile.parameters.resized(revision=1)
    node.reconfigure(replace(node.host.profile, parameters=parameters), node.host.timers.now)
    sim.until(lambda: counts(sim) == {(6, 6)}, step_s=1)
    assert not sim.machines["3"].node.host.links.absent()


@pytest.mark.parametrize("budget", [0, 30])
def test_a_node_that_keeps_restarting_costs_no_more_than_the_budget(budget):
    sim, minutes = told_nothing(grid(3, 2), Tuning(census_budget=budget)), 60
    sim.world.run_for(900)
    flapping = sim.machines["1"]
    for _ in range(minutes * 3):
        restart(sim, flapping)
        sim.world.run_for(20)
    sent = max(machine.counters["census_messages_sent"] for machine in sim.machines.values())
    # The budget that it had saved up, and the one count that may overdraw it.
    assert budget * minutes / 4 <= sent <= budget * (minutes + 30 + 10)


def test_a_mesh_that_keeps_its_shape_never_counts():
    sim = Sim(grid(3, 3))
    restart(sim, sim.machines["5"])
    sim.world.run_for(600)
    assert not sim.total("censuses_begun")


def test_any_m_suffice_even_while_k_is_underestimated():
    blueprint = draw_up(grid(4, 2), scheme="dec", any=3)
    low = blueprint.parameters.resized(source_count=1)
    sim = Sim(replace(blueprint, parameters=low))
    for source in sim.sources:
        sim.send([source])
    assert {len(block.payloads) for node in sim.members for block in sim.blocks(node)} == {3}
    for nodes in combinations(sim.members, 3):
        assert sim.from_disks(nodes)[0] == sim.sent


def test_sizes_merge_alike_in_any_order():
    a, b, c = Size(1, 5, 2, (0, 0, 1, 1)), Size(1, 4, 3, (-1, 0, 0, 2)), Size(0, 99, 99, None)
    assert a.merged(b).merged(c) == c.merged(b).merged(a) == Size(1, 5, 3, (-1, 0, 1, 2))
