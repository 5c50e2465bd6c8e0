from random import Random

import pytest
from msgspec.structs import replace

from anyk.client import status
from anyk.client.reconfiguration import Changes, await_conversion, reconfigure
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.config.amendment import Amendment
from anyk.common.errors import AnykError, InputError
from anyk.common.keys import Identity
from anyk.common.wire.requests import Amend, Done
from anyk.deploy.layout.topology import grid
from anyk.lab.chaos.checkers.contents import all_decoded_from, contents_of
from anyk.lab.sim.world import Observer
from support.healing import WAIT_S, Healing

ALL = [str(node) for node in range(1, 13)]


def change(sim, wait=True, **changes):
    result = sim.run(reconfigure(sim, Changes(**changes), sim.record))
    return sim.run(await_conversion(sim, Random(1))) if wait else result


def in_force(sim, name):
    return {getattr(each.node.host.parameters, name) for each in sim.machines.values() if each.node}


class Margin(Observer):
    """After each commit that is looked at, the first `count` disks must yield what they did."""

    def __init__(self, sim, count):
        self.sim, self.count, self.looks = sim, count, 0
        self.due = self.found()

    def found(self):
        names = all_decoded_from(self.sim.world, contents_of(self.sim.world)[: self.count])
        return {(name.source, n) for name in names for n in range(*name.numbers.bounds)}

    def on_sync(self, machine, written):
        if machine.profile.id in ALL[: self.count] and any(key[:1] == b"r" for key in written):
            self.looks += 1
            assert self.found() >= self.due


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"scheme": "slices"}, {"any": 2}),
        ({"scheme": "slices"}, {"scheme": "dec", "any": 3}),
        ({"scheme": "dec", "compact_after_s": 0}, {"any": 1}),
        ({"scheme": "dec", "compact_after_s": 0}, {"scheme": "slices", "any": 3}),
        ({"scheme": "mix", "compact_after_s": 0}, {"scheme": "slices", "any": 6}),
        ({"scheme": "dec-unicast", "any": 8}, {"scheme": "slices", "any": 3}),
    ],
    ids=str,
)
def test_old_and_new_readings_follow_and_the_margin_holds_on_the_way(before, after):
    sim = Healing(sources=["10", "11", "12"], **before).fill()
    margin = Margin(sim, max(sim.config.mesh.any, after["any"]))
    sim.world.observers.append(margin)
    assert not change(sim, **after).packets_left
    assert in_force(sim, "any") == {after["any"]}
    assert sim.margin().can_lose == 12 - after["any"]
    sim.trickle(2)
    sim.world.run_for(2 * WAIT_S)
    assert margin.looks
    sim.assert_whole(ALL[: after["any"] + 1])
    sim.assert_healthy(12 - after["any"])
    is_sliced = {bool(b.slicing) for b in sim.blocks("1") if not b.packets[0].level}
    assert is_sliced <= {sim.config.mesh.scheme == "slices"}


@pytest.mark.parametrize("scheme", ["slices", "dec"])
def test_rows_from_before_compaction_are_compacted(scheme):
    sim = Healing("dec", compact_after_s=0)
    sim.trickle(40)
    before = sim.row_bytes()
    change(sim, scheme=scheme, compact_after_s=3600)
    assert not sim.compact().troubles
    assert (sim.levels(), len(sim.names())) == ({1}, 2)
    assert sim.row_bytes() < before / 10
    sim.assert_whole("12345")


def test_nodes_that_were_away_or_wiped_follow():
    sim = Healing("dec", compact_after_s=0).fill()
    sim.stop("1")
    assert change(sim, scheme="slices", any=2, epoch_s=2).unconfirmed == ["1"]
    sim.world.run_for(2 * WAIT_S)
    sim.start("1")
    sim.renew("2")
    sim.world.run_for(2 * WAIT_S)
    assert (in_force(sim, "scheme"), in_force(sim, "epoch_s")) == ({"slices"}, {2})
    sim.assert_whole("123")
    sim.assert_healthy(10)


def test_only_the_operator_s_latest_word_counts():
    sim = Healing()
    old = Amendment.issue(
        sim.operator, sim.config.mesh.model_copy(update={"amendment": 1, "any": 9})
    )
    change(sim, any=3)
    change(sim, any=2)
    sim.call("1", Amend(old), Done)
    later = sim.config.mesh.model_copy(update={"amendment": 3, "any": 9})
    for forged in (Amendment.issue(Identity(bytes(32)), later), replace(old, amendment=3)):
        with pytest.raises(AnykError, match="lacks the operator's signature"):
            sim.call("1", Amend(forged), Done)
    sim.world.run_for(5)
    assert in_force(sim, "any") == {2}


def test_an_old_copy_of_the_mesh_file_is_refused():
    sim = Healing()
    old = sim.config.mesh
    change(sim, any=3)
    sim.record(old)
    with pytest.raises(AnykError, match="from another copy"):
        change(sim, any=2)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({}, {"any": 13}, "more than the 12 connected nodes"),
        ({}, {"scheme": "growth"}, "scheme growth does not store for any M nodes"),
        ({}, {"scheme": "nope"}, "there is no scheme"),
        ({}, {"compact_after_s": 0}, "cannot stop compacting"),
        ({"scheme": "dec-unicast"}, {"any": 2}, "add --scheme slices"),
        ({"scheme": "replicate", "compact_after_s": 0}, {"any": 2}, "only --epoch"),
    ],
)
def test_what_cannot_be_is_refused_and_changes_nothing(before, after, message):
    sim = Healing(**before)
    with pytest.raises(InputError, match=message):
        change(sim, **after)
    assert {sim.config.mesh.amendment, *in_force(sim, "amendment")} == {0}


def test_status_says_so_when_every_card_with_the_amendment_is_lost():
    def problems():
        answers = sim.run(status.describe_all(sim))
        return {text for each in answers.values() for text in status.problems_of(sim, each)}

    sim = Healing()
    change(sim, any=2)
    sim.renew(ALL)
    sim.until(sim.world.is_linked)
    assert problems() == {status.OLD_PARAMETERS}
    change(sim)
    assert (problems(), in_force(sim, "any")) == (set(), {2})


def test_a_packet_that_nodes_have_cut_in_two_ways_regains_its_margin():
    sim = Healing(topology=grid(6, 1), any=3, sources=["1"], compact_after_s=0)
    sim.send()
    (packet,) = (
        LinearSystem(b for d in contents_of(sim.world) for b in d.blocks(1)).solve(sim.key).packets
    )
    change(sim, any=2)
    sim.heal()
    for node in "456":
        rows = sim.machines[node].node.scheme.shelf
        for slot in rows.slots(1):
            rows.drop(1, slot)
        assert rows.fold_now(1, [packet])
    assert sim.margin().can_lose == 1
    sim.world.run_for(10 * WAIT_S)
    sim.assert_any(2, "123456")
