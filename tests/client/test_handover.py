from contextlib import closing

import pytest

from anyk.common.config.settings import Tuning
from anyk.common.data.samples import Samples
from anyk.common.errors import AnykError
from anyk.common.wire.requests import Append, Stored
from anyk.deploy.layout.topology import Topology, grid
from support.simulated import Sim


def swapping(old, **choices):
    """A mesh in which all are neighbours, and the later half is blank and switched off."""
    ids = [str(number) for number in range(1, 2 * old + 1)]
    links = [(one, other) for one in ids for other in ids if one < other]
    sim = Sim(Topology.of(dict.fromkeys(ids), links), lost_after_s=1, **choices)
    sim.wipe(ids[old:])
    return sim, ids[:old], ids[old:]


@pytest.mark.parametrize(
    "scheme", ["slices", "dec", "mix", "dec-unicast", "replicate", "ltcds1", "fountain"]
)
def test_every_node_is_replaced_in_turn_and_nothing_is_lost(scheme):
    # Without hinted handoff, and with slow repair, only the hand-over moves rows in time.
    tuning = Tuning(catch_up_bytes=0, repair_bytes_per_s=1024)
    sim, old, new = swapping(4, scheme=scheme, any=3, tuning=tuning)
    for _ in range(6):
        assert not sim.send(old, size=2000)
    for leaver, newcomer in zip(old, new, strict=True):
        sim.start([newcomer])
        sim.retire(leaver)
        assert sim.collect(newcomer)[0] == sim.sent
    assert sim.from_disks(new)[0] == sim.sent


def test_it_reports_progress_until_all_is_handed_over():
    sim, old, new = swapping(3, any=3, tuning=Tuning(catch_up_bytes=0))
    for _ in range(5):
        sim.send(old)
    sim.start(new[:1])
    steps = []
    sim.retire("1", lambda *step: steps.append(step))
    assert (steps[0], steps[-1]) == ((0, 15), (15, 15))


def test_it_refuses_if_the_newcomer_has_no_room_and_the_node_goes_on():
    sim, old, _ = swapping(3, any=3)
    for _ in range(10):
        sim.send(old, readings=1, size=9000)
    sim.retune("4", store_bytes=64 * 1024)
    with pytest.raises(AnykError, match=r"without node 1, \d+ packets from .* make room on 4"):
        sim.retire("1")
    assert not sim.send("1")
    assert sim.collect("1")[0] == sim.sent


def test_it_refuses_to_take_the_last_holder_from_a_store_that_others_evict_from():
    sim, _, _ = swapping(3, any=1, tuning=Tuning(when_full="evict"))
    sim.retune("23", store_bytes=64 * 1024)
    for _ in range(20):
        sim.send("2", readings=1, size=9000)
    with pytest.raises(AnykError, match="too few nodes"):
        sim.retire("1")


def test_stores_that_all_evict_can_still_be_replaced():
    tuning = Tuning(when_full="evict", store_bytes=128 * 1024)
    sim, old, new = swapping(2, any=2, tuning=tuning)
    for _ in range(60):
        sim.send(old, readings=1, size=2000)
    before = sim.collect("1")[0]
    for leaver, newcomer in zip(old, new, strict=True):
        sim.start([newcomer])
        sim.retire(leaver)
    after = sim.collect(new[0])[0]
    assert after.total() > 0.9 * before.total()
    assert list(sim.sent)[-1] in after


def test_a_holder_that_dies_at_the_last_moment_brings_the_node_back(monkeypatch):
    sim, old, _ = swapping(3, any=2)
    sim.send(old)
    cut_power = sim.machines["1"].cut_power

    async def stop(_, nodes):
        cut_power()
        sim.wipe("2")

    monkeypatch.setattr("anyk.lab.sim.mesh.SimulatedSupervisor.stop", stop)
    with pytest.raises(AnykError, match="too few nodes"):
        sim.retire("1")
    sim.until(sim.world.is_linked)
    assert sim.collect("1")[0] == sim.sent


@pytest.mark.parametrize(("off", "leaver"), [("4", "3"), ("4", "4"), ("34", "4")])
def test_it_refuses_to_take_a_large_store_while_one_is_off(off, leaver):
    sim, _, _ = swapping(4, any=2, sources=["1", "2"], tuning=Tuning(when_full="evict"))
    sim.retune("12", store_bytes=96 * 1024)
    for _ in range(40):
        sim.send(readings=1, size=4000)
    sim.stop(off)
    with pytest.raises(AnykError, match="too few nodes"):
        sim.retire(leaver)


def test_it_refuses_to_leave_m_nodes_whose_rows_are_dependent_by_chance():
    sim = Sim(
        grid(2, 2), scheme="dec", any=3, sources=list("123"), field="gf256", compact_after_s=0
    )
    for _ in range(800):
        sim.send(readings=1, size=8)
    assert sim.from_disks("123")[0] != sim.sent
    with pytest.raises(AnykError, match="would not decode"):
        sim.retire("4")
    assert sim.collect("4")[0] == sim.sent


def test_rows_that_are_handed_over_do_not_outlive_fresher_ones():
    tuning = Tuning(when_full="evict", store_bytes=512 * 1024)
    sim, old, _ = swapping(3, scheme="replicate", any=2, tuning=tuning)
    for _ in range(20):
        sim.send(old, readings=1)
        sim.world.run_for(10)
    sim.retire("1")
    for node in "23":
        ages_s = [sim.machines[node].node.scheme.shelf.retention.age_s(at) for at in range(1, 21)]
        assert (kept := list(filter(None, ages_s))) == sorted(kept, reverse=True)


def test_a_source_that_restarts_while_it_is_retired_leaves_no_reading_behind(monkeypatch):
    sim = Sim(grid(3, 2), any=2)
    sim.send()

    async def restart_and_send(mesh, node):
        sim.machines[node].cut_power()
        sim.machines[node].boot()
        with closing(mesh.client(node)) as client:
            await client.call(Append(99, 0, Samples([b"late"])), Stored)

    monkeypatch.setattr("anyk.deploy.retirement._await_custody", restart_and_send)
    sim.retire("6")
    assert ("6", b"late") in sim.collect("1")[0]


def test_it_refuses_while_two_copies_of_another_node_run():
    sim = Sim(grid(2, 2), any=2)
    sim.send()
    sim.world.clone("2")
    sim.until(sim.problems, step_s=1)
    with pytest.raises(AnykError, match="two copies of node 2 are running"):
        sim.retire("3")
