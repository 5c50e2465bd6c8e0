import pytest

from anyk.common.errors import AnykError, InputError
from anyk.node.protocol.compaction.service import Compaction
from support.compacting import Compacting


def with_a_long_period(scheme="slices"):
    sim = Compacting(scheme, compact_after_s=3600, repair_after_s=3600)
    sim.trickle(10)
    return sim


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix", "dec-unicast"])
def test_the_space_is_back_when_it_returns(scheme):
    sim = with_a_long_period(scheme)
    result = sim.compact()
    assert (sim.levels(), result.troubles, result.segments_unsettled) == ({1}, {}, 0)
    assert result.bytes_after == sum(each.disk.used_bytes for each in sim.machines.values())
    assert result.bytes_after < result.bytes_before
    sim.assert_whole()
    again = sim.compact()
    assert again.bytes_after == again.bytes_before


@pytest.mark.parametrize(("readings", "most_at_once"), [(1, 6), (100, 2)])
def test_sources_with_much_data_take_turns(monkeypatch, readings, most_at_once):
    monkeypatch.setattr("anyk.client.compaction._SOURCE_BYTES", 20_000)
    monkeypatch.setattr("anyk.client.compaction._UNDER_WAY_BYTES", 40_000)
    sim = Compacting(sources=list("123456"), compact_after_s=3600)
    for _ in range(4):
        sim.send(readings=readings, size=100)
    obey, busy, counts = Compaction.obey, set(), []

    def watched(node, order):
        state = obey(node, order)
        (busy.discard if state.is_done or order.step == "sweep" else busy.add)(node)
        counts.append(len(busy))
        return state

    monkeypatch.setattr(Compaction, "obey", watched)
    assert (sim.compact().troubles, max(counts)) == ({}, most_at_once)
    sim.assert_whole()


def test_it_drops_nothing_that_an_absent_node_needs_and_finishes_once_that_is_back():
    sim = with_a_long_period()
    sim.stop("6")
    assert (sim.compact().segments_unsettled, sim.levels("3")) == (2, {0, 1})
    assert sim.from_disks("36")[0] == sim.sent
    sim.start("6")
    sim.until(sim.world.is_linked)
    assert (sim.compact().segments_unsettled, sim.levels()) == (0, {1})


def test_with_too_few_nodes_it_says_why_and_loses_nothing():
    sim = with_a_long_period()
    sim.stop("23456")
    assert "reaches only 1 of the 2 nodes" in sim.compact().troubles["1"]
    assert sim.from_disks("36")[0] == sim.sent


def test_sources_that_take_turns_do_not_each_wait_for_the_missing_nodes(monkeypatch):
    def seconds_to_fail():
        sim = Compacting(sources=list("12345"), any=6, compact_after_s=3600)
        sim.trickle(10)
        sim.stop("6")
        began_at = sim.world.now
        assert sim.compact().troubles.keys() == set("12345")
        return sim.world.now - began_at

    together_s = seconds_to_fail()
    monkeypatch.setattr("anyk.client.compaction._SOURCE_BYTES", 1)
    monkeypatch.setattr("anyk.client.compaction._UNDER_WAY_BYTES", 1)
    assert seconds_to_fail() <= 2 * together_s


def test_it_needs_a_running_mesh_that_compacts():
    with pytest.raises(InputError, match="without compaction"):
        Compacting(compact_after_s=0).compact()
    sim = Compacting()
    sim.stop(sim.members)
    with pytest.raises(AnykError, match="no node is running"):
        sim.compact()
