from collections import defaultdict
from itertools import combinations

import pytest

from anyk.common.data.rows import names_in
from anyk.common.data.samples import Samples
from anyk.common.impairments import Impairments, LinkModel
from anyk.common.wire.requests import Append, Description, Impair, Stored
from anyk.deploy.layout.topology import grid, ring
from anyk.node.protocol.spread.convergecast import Settle, Submission
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from support.simulated import Sim

SCHEMES = pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])


def mesh(topology, scheme, **choices):
    choices = {"any": 2, "epoch_s": 0.5, "lost_after_s": 2} | choices
    sim = Sim(topology, links=LinkModel(delay_s=0.03), scheme=scheme, **choices)
    sim.send()
    return sim


def links_of(sim, *nodes):
    return [(node, other) for node in nodes for other in sim.machines[node].profile.neighbors]


def throttle(sim, links, bytes_per_s):
    models = defaultdict(dict)
    for one, other in links:
        models[one][other] = models[other][one] = LinkModel(bytes_per_s=bytes_per_s)
    for node in sim.members:
        sim.call(node, Impair(Impairments(links=models[node])), Description)


def upload(sim, sources, kilobytes, within_s):
    sim.send(sources, readings=kilobytes, size=1000, wait=False)
    sim.until(lambda: not any(sim.source(node).readings_pending for node in sources), within_s, 0.5)


def assert_any_two(sim, among):
    for nodes in combinations(among, 2):
        assert sim.from_disks(nodes)[0] == sim.sent


def lagging(sim):
    return {name for each in sim.machines.values() for name in each.node.host.links.lag.lagging}


@pytest.mark.parametrize("scheme", ["slices", "dec", "flood", "mix"])
@pytest.mark.parametrize("topology", [grid(3, 2), ring(5)])
def test_spreading_goes_round_a_slow_link(scheme, topology):
    sim = mesh(topology, scheme, packet_bytes=16_384, lost_after_s=30, field="gf65536")
    throttle(sim, [("1", "2")], 10_000)
    for _ in range(2):
        upload(sim, ["1", "2", "4"], 400, within_s=20)
    assert not any(sim.source(node).packets_owed for node in sim.sources)
    assert_any_two(sim, sim.members)


@SCHEMES
@pytest.mark.parametrize(("lost_after_s", "within_s"), [(2, 25), (30, 50)])
def test_a_slow_node_is_left_out_and_catches_up(scheme, lost_after_s, within_s):
    sim = mesh(grid(3, 2), scheme, lost_after_s=lost_after_s, field="gf65536")
    throttle(sim, links_of(sim, "6"), 3000)
    upload(sim, ["1"], 600, within_s)
    upload(sim, ["1"], 300, within_s=15)

    def names(node):
        return names_in(sim.blocks(node))

    assert names("6") < names("5")
    assert bool(sim.source("1").packets_owed) == (scheme != "slices")
    assert_any_two(sim, sim.others(["6"]))
    sim.until(lambda: names("6") == names("5") and not sim.source("1").packets_owed, 2000, 5)
    assert_any_two(sim, sim.members)


@SCHEMES
@pytest.mark.parametrize("bytes_per_s", [3000, 30_000])
def test_where_all_links_are_slow_no_node_is_left_out(scheme, bytes_per_s):
    sim = mesh(grid(3, 2), scheme, lost_after_s=30, field="gf65536")
    throttle(sim, links_of(sim, *sim.members), bytes_per_s)
    upload(sim, ["1", "5"], 200, within_s=1000)
    assert not sim.total("links_lagged")
    assert_any_two(sim, sim.members)


@SCHEMES
def test_a_minority_waits_for_the_slow_link_to_the_majority(scheme):
    sim = mesh(grid(6, 1), scheme, packet_bytes=16_384, field="gf65536")
    throttle(sim, [("2", "3")], 10_000)
    upload(sim, ["1"], 300, within_s=300)
    assert sim.total("links_lagged")
    assert_any_two(sim, "3456")


def test_a_link_that_is_fast_again_soon_ceases_to_lag():
    sim = mesh(grid(3, 2), "dec", packet_bytes=16_384)
    throttle(sim, [("1", "2")], 20_000)
    upload(sim, ["1"], 400, within_s=15)
    assert "2" in lagging(sim)
    throttle(sim, [], 1)
    sim.until(lambda: not lagging(sim), 35)


@SCHEMES
def test_readings_keep_up_on_slow_and_lossy_links(scheme):
    sim = Sim(grid(4, 3), seed=2, links=LinkModel(delay_s=1, loss=0.3), scheme=scheme, any=4)
    for step in range(60):
        for node in sim.sources:
            sim.call(node, Append(step, 0, Samples([b"%d" % step])), Stored)
        sim.world.run_for(5)
    assert max(sim.source(node).readings_pending for node in sim.sources) < 24
    assert not sim.total("links_lagged")


def test_only_the_parent_can_settle_a_packet():
    sim = mesh(grid(2, 2), "mix")
    node = next(m.node for m in sim.machines.values() if m.node.scheme.tree.place.parent)
    parent = node.scheme.tree.place.parent
    (other,) = set(node.host.links.up) - {parent}
    numbers, reports = [], []
    submission = Submission(lambda _, number, hops: numbers.append(number), None)
    node.scheme.convergecast.submit(submission, reports.append)
    for neighbor, holders in ((other, 4), (parent, 3)):
        node.host.handlers[Settle](neighbor, Settle(numbers[0], DeliveryReport(holders)))
    assert [report.holders for report in reports] == [3]
