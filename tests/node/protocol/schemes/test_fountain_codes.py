from dataclasses import replace

import pytest

from anyk.common.errors import InputError
from anyk.common.impairments import LinkModel
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import Topology, grid, random_geometric
from anyk.lab.experiments.common import sensed_world
from anyk.node.protocol.schemes.lt import LtScheme
from support.simulated import Sim

SCHEMES = ["ltcds1", "ltcds2", "fountain"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_it_spreads_without_positions_through_loss_and_deaths(scheme):
    layout = random_geometric(20, 0.5, 1)
    layout = Topology(dict.fromkeys(layout.ids), layout.neighbors)
    links, options = LinkModel(0.005, loss=0.05), {"visits": 8} if scheme == "ltcds2" else {}
    sim = Sim(layout, links=links, scheme=scheme, sources=list("1234"), options=options)
    # Their neighbours take ten seconds to notice, and send walkers to them meanwhile.
    sim.wipe(["19", "20"])
    assert not sim.send()
    assert scheme == "fountain" or sim.total("walkers_replaced")
    sim.world.run_for(60)
    assert sim.from_disks(sim.others([*"1234", "19", "20"]))[0] == sim.sent


def test_the_wait_for_a_stray_walker_does_not_grow_with_the_earlier_ones():
    choices = {"source_count": 40, "any": 80, "options": {"walk": 0.25}}
    world, _ = sensed_world(draw_up(grid(20, 20), scheme="ltcds1", seed=3, **choices), 3)
    world.run_for(600)
    assert world.total("walkers_replaced") > 40
    assert world.is_spread()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_packet_that_no_row_takes_is_left_with_a_neighbour(scheme, monkeypatch):
    monkeypatch.setattr("anyk.node.protocol.store.row_store.RowStore.xor_in", lambda *_: False)
    sim = Sim(grid(3, 1), scheme=scheme, sources=["1"])
    assert not sim.send()
    assert sim.from_disks(["2"])[0] == sim.sent


def test_a_walk_in_too_small_a_part_is_not_spread():
    sim = Sim(grid(6, 1), scheme="ltcds1", any=3)
    sim.machines["3"].cut_power()
    sim.send(["1"], wait=False)
    sim.until(lambda: "reaches only" in (sim.source("1").obstacle or ""))
    sim.machines["3"].boot()
    sim.until(lambda: not sim.source("1").readings_pending)


def test_the_walker_of_a_dead_source_stops():
    sim = Sim(grid(3, 3), scheme="ltcds1", sources=["1"], epoch_s=0.1)
    sim.send(wait=False)
    sim.until(lambda: sim.total("payloads_sent") > 5, step_s=0.005)
    sim.machines["1"].wipe()
    sim.world.run_for(30)
    sent = sim.total("payloads_sent")
    sim.world.run_for(30)
    assert sim.total("payloads_sent") == sent


def test_ltcds2_is_told_neither_n_nor_k():
    def rows(**lies):
        blueprint = draw_up(grid(3, 3), scheme="ltcds2", any=4, source_count=4)
        parameters = blueprint.parameters.model_copy(update=lies)
        sim = Sim(replace(blueprint, parameters=parameters))
        assert not sim.send()
        return [sim.blocks(node) for node in sim.members]

    assert rows() == rows(storage_count=1000, source_count=3)


def test_a_fountain_source_that_seals_late_is_still_pulled():
    sim = Sim(grid(4, 4), scheme="fountain", sources=["1", "16"])
    assert not sim.send(["1"])
    requests = sim.total("pulls_made")
    assert not sim.send(["16"])
    assert sim.total("pulls_made") == requests
    named = [
        name.source for node in sim.members for row in sim.blocks(node) for name in row.packets
    ]
    assert named.count("16") > 8


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_set_of_nodes_is_promised(scheme):
    sim = Sim(
        grid(5, 5), scheme=scheme, source_count=5, options={"visits": 4} if "2" in scheme else {}
    )
    assert issubclass(sim.world.scheme, LtScheme)
    assert "no smaller set of nodes is sure" in sim.world.scheme.guarantee(sim.config.mesh)
    assert not sim.send()
    for node in sim.members:
        found, report = sim.from_disks([node, *sim.others([node, *sim.sources])[:6]])
        assert not found - sim.sent
        assert report.is_complete == (found == sim.sent)


@pytest.mark.parametrize(
    ("scheme", "options", "message"),
    [
        ("growth", {"slot": 3}, "did you mean slots"),
        ("growth", {"largest_degree": 8}, "must be odd"),
        ("ltcds1", {"soliton": "weak"}, "'ideal' or 'robust'"),
        ("fountain", {"epsilon": "nan"}, "epsilon"),
        ("dec", {"slots": 3}, "no such setting"),
    ],
)
def test_bad_options(scheme, options, message):
    with pytest.raises(InputError, match=message):
        draw_up(grid(2, 2), scheme=scheme, options=options)
