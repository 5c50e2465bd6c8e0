"""A member lies about the mesh's size."""

import pytest

from anyk.common import limits
from anyk.common.keys import Certificate, Identity
from anyk.common.storage.records import SIZE, Size
from anyk.common.wire.audits import Charge
from anyk.deploy.layout.topology import grid
from anyk.lab.sim.membership import add_node, remove_node
from anyk.node.protocol.membership.roster import Members
from anyk.node.protocol.membership.sizing import Grown, size_of
from support.discovering import counts, sizes, told_nothing
from support.false_words import charges, revoke, say
from support.simulated import Sim

FAR = limits.COORDINATE
GIANT = Size(2**62, limits.NODES, limits.SOURCES, (-FAR, -FAR, FAR, FAR))


def counted_mesh():
    sim = told_nothing(grid(4, 3))
    sim.until(lambda: counts(sim) == {(12, 12)}, step_s=1)
    return sim


def anys(sim):
    return {each.node.describe().any for each in sim.machines.values() if each.node}


@pytest.mark.parametrize("scheme", ["slices", "dec", "dec-unicast", "ltcds1"])
@pytest.mark.parametrize("lie", [GIANT, Size(1, 9, 9, (0, 0, 0, 0))])
def test_a_false_size_stops_no_spreading(scheme, lie):
    sim = Sim(grid(3, 3), scheme=scheme, sources=["1", "2"])
    region = sim.config.mesh.region
    say(sim, "9", Grown(lie))
    sim.world.run_for(5)
    assert not sim.send()
    assert sim.collect("1")[0] == sim.sent
    assert {size.region for size in sizes(sim)} == {region}
    assert max(map(max, counts(sim))) <= 13


def test_m_follows_the_count_only_as_far_as_certificates_bear_it_out():
    sim, forger = counted_mesh(), Identity(bytes(32))
    keys = (Identity(bytes([number]) * 32).public_key for number in range(100))
    forged = [Certificate.issue(forger, key.hex(), key) for key in keys]
    say(sim, "12", Members(forged), *[Grown(GIANT)] * 10)
    sim.world.run_for(60)
    assert (counts(sim), anys(sim)) == ({(17, 17)}, {6})
    assert charges(sim) == {("12", Charge.COUNT)}
    assert not sim.send()


def test_m_does_not_collapse_on_a_low_count():
    sim = counted_mesh()
    say(sim, "12", *(Grown(Size(revision, 1, 1, None)) for revision in range(1, 10)))
    assert counts(sim) == {(6, 6)}
    sim.until(lambda: anys(sim) == {4}, step_s=1)


def test_the_operator_s_changes_outrank_a_false_revision():
    sim = Sim(grid(3, 2))
    say(sim, "6", Grown(GIANT))
    for change, count in (
        (lambda: add_node(sim, "new", "12"), 7),
        (lambda: remove_node(sim, "4"), 6),
    ):
        change()
        sim.world.run_for(5)
        assert counts(sim) == {(count, count)}


def test_a_mesh_may_outgrow_most_of_its_configs():
    sim = Sim(grid(3, 1))
    for number in range(12):
        add_node(sim, f"new{number}", ["3"])
        sim.world.run_for(2)
    assert counts(sim) == {(15, 15)}


def test_a_size_that_format_1_had_believed_goes_when_the_liar_is_revoked():
    sim = Sim(grid(3, 2))
    add_node(sim, "new", "1")
    sim.world.run_for(5)
    sim.stop(sim.members)
    for machine in sim.machines.values():
        SIZE.put(machine.disk, (), Size(2**40, limits.NODES, 7, None))
        machine.disk.sync()
    sim.start("12356")
    revoke(sim, "6", via="3")
    sim.start(["4", "new"])
    sim.world.run_for(40)
    assert sizes(sim) == {size_of(sim.config.mesh)}


def test_a_mesh_that_counts_itself_counts_again_without_the_revoked():
    sim, seen = counted_mesh(), set()
    say(sim, "12", Grown(GIANT))
    sim.world.run_for(30)
    revoke(sim, "12", via="1")
    sim.until(lambda: seen.update(anys(sim)) or counts(sim) == {(11, 11)}, step_s=0.2)
    assert (seen, {size.revision for size in sizes(sim)}) == ({6, 4}, {0})
