"""Replacing the collector's and the operator's keys in a simulated mesh."""

from collections import Counter
from contextlib import closing, contextmanager
from io import BytesIO

import pytest
from msgspec.structs import replace

from anyk.client import losses
from anyk.client.files import list_files, remove_file
from anyk.client.reconfiguration import Changes, reconfigure
from anyk.client.update import update_readings
from anyk.client.upload import send_all
from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_into, collect_once
from anyk.collector.daemon.follow import Follower
from anyk.collector.files.inventory import Inventory
from anyk.collector.files.retrieval import retrieve
from anyk.collector.query.filter import Filter
from anyk.common import limits
from anyk.common.config.amendment import Amendment
from anyk.common.config.key_history import DIGEST_BYTES, Endorsement, KeyHistory
from anyk.common.data.ranges import Ranges
from anyk.common.data.samples import Samples
from anyk.common.errors import AnykError, WrongKeyError
from anyk.common.impairments import Impairments
from anyk.common.keys import Identity, Revocation
from anyk.common.net.rpc import RefusedError
from anyk.common.storage.holdings import Loss, WriteOff
from anyk.common.storage.manifest import Manifest, removal_of
from anyk.common.wire.file_requests import Adopt
from anyk.common.wire.requests import Accept, Amend, Description, Done, Impair, Revoke
from anyk.deploy.layout.topology import grid
from anyk.deploy.revocation.announcement import announce
from anyk.deploy.revocation.preparation import digests_of_files
from anyk.lab.sim.cards import Cards
from anyk.lab.sim.membership import add_node
from anyk.lab.sim.revocation import replace_keys
from anyk.node.protocol.node import Node
from anyk.node.protocol.query.rights import Role
from support.compacting import DAY_S, Compacting
from support.simulated import Sim

COLLECTOR, OPERATOR = Role.COLLECTOR, Role.OPERATOR


def revoke(sim, *roles):
    """Returns the nodes that have not confirmed."""
    result = sim.run(replace_keys(sim, list(roles), sim.rng))
    assert not result.refusals
    sim.world.run_for(5)
    return result.unconfirmed


def copy_of_folder(sim):
    """Gives a context in which the clients have the keys of now, and hear of no revocation."""
    world, keys = sim.world, KeyHistory(sim.keys.operator[0], sim.keys.collector[0])
    keys.merge(world.keys)
    kept = world.operator, world.collector, keys

    @contextmanager
    def using(*, learns=False):
        usual = world.operator, world.collector, world.keys
        world.operator, world.collector, world.keys = kept
        if not learns:
            sim.learn = lambda _: False
        yield
        vars(sim).pop("learn", None)
        world.operator, world.collector, world.keys = usual

    return using


def cut_off(sim, node, is_cut=True):
    cut = tuple(sim.members[node].neighbors) * is_cut
    sim.call(node, Impair(Impairments(cut)), Description)
    sim.world.run_for(30)


def node_of(sim, node):
    return sim.machines[node].node


def from_cards(sim, nodes, name):
    async def read():
        inventory = await Inventory(sim).take(Cards(sim.world, nodes))
        await retrieve(inventory, name, output := BytesIO())
        return output.getvalue()

    return sim.run(read())


def assert_refused(sim, node, order):
    with pytest.raises(RefusedError, match="signature"):
        sim.call(node, order, Done)


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix", "replicate"])
def test_each_collector_s_key_reads_up_to_its_replacement(scheme):
    sim, former = Sim(grid(3, 2), any=2, scheme=scheme), []
    for _ in range(3):
        sim.send()
        former.append((copy_of_folder(sim), sim.sent.copy()))
        assert not revoke(sim, COLLECTOR)
    sim.send()
    found, report = sim.collect()
    assert (found, report.is_complete, report.problems) == (sim.sent, True, [])
    for as_before, sent in former:
        with as_before():
            found, report = sim.collect()
        assert (found, report.is_complete) == (sent, False)
        assert all("collector.key does not open" in each for each in report.problems)


def test_a_segment_merges_packets_of_both_keys_under_the_new_one(tmp_path):
    sim = Compacting()
    sim.trickle(4)
    as_thief = copy_of_folder(sim)
    revoke(sim, COLLECTOR)
    sim.stop("1")
    sim.start("1")
    sim.trickle(4)
    sim.world.run_for(DAY_S + 60)
    sim.compact()
    assert {name.numbers.size for name in sim.names()} == {8}
    sim.assert_whole()
    sim.assert_archived(tmp_path / "archive")
    with as_thief():
        assert not sim.collect()[0]


def test_topics_are_found_and_ruled_out_under_every_key():
    sim, topics = Compacting(compact_after_s=10**6), ["shed/celsius", "house/celsius"]
    for turn in range(3):
        for topic in topics:
            data = [topic.encode() + sim.rng.randbytes(2000)]
            samples = Samples(data, [10**9 + turn], [topic])
            sim.run(send_all(sim, {"1": samples}, wait=True, token=sim.rng.getrandbits(60)))
        revoke(sim, COLLECTOR)

    def times(**wanted):
        found = []
        sim.run(collect_once(sim, Origin(["6"]), found.extend, wanted=Filter(**wanted)))
        return sorted((each.topic, each.time_us - 10**9) for each in found)

    assert times(topics=["shed/#"]) == [("shed/celsius", turn) for turn in range(3)]
    assert times(latest=True) == [("house/celsius", 2), ("shed/celsius", 2)]
    selection = Filter(topics=["shed/#"]).selection(sim)
    assert Counter(map(selection.may_match, sim.names())) == {True: 3, False: 3}


def test_an_old_reading_is_updated_under_the_new_key():
    sim = Sim(grid(4, 4), scheme="ltcds1", sources=["1", "2", "3"])
    sim.send()
    as_thief = copy_of_folder(sim)
    revoke(sim, COLLECTOR)
    sim.run(update_readings(sim, "1", 0, [b"secret"], wait=True))
    assert ("1", b"secret") in sim.collect()[0]
    with as_thief():
        assert ("1", b"secret") not in sim.collect()[0]


def test_nodes_that_were_away_wiped_or_not_yet_there_catch_up():
    sim = Sim(grid(3, 2), any=2)
    sim.put("f", b"firmware")
    sim.send("6", wait=False)
    sim.stop("6")
    as_thief = copy_of_folder(sim)
    assert revoke(sim, COLLECTOR, OPERATOR) == ["6"]
    sim.start("6")
    sim.renew("5")
    add_node(sim, "7", ["3"])
    sim.world.run_for(120)
    sim.send()
    assert sim.collect()[0] == sim.sent
    assert from_cards(sim, "57", "f") == b"firmware"
    assert {node_of(sim, node).host.parameters.amendment for node in sim.members} == {1}
    with as_thief():
        # Even what node 6 had in its journal, since it hears before it seals.
        assert not sim.collect()[0]


def test_a_node_hands_over_readings_and_files_of_the_former_keys():
    sim = Sim(grid(2, 2), any=2)
    sim.send()
    sim.put("f", b"firmware", n=3, k=2, d=2)
    revoke(sim, COLLECTOR, OPERATOR)
    sim.send()
    sim.retire(next(iter(sim.files()["f"].holders)))
    sim.repair()
    assert (sim.collect()[0], sim.files()["f"].is_whole) == (sim.sent, True)


def test_a_source_that_is_cut_off_keeps_to_the_old_key_until_it_hears():
    sim = Sim(grid(3, 2), any=2)
    cut_off(sim, "6")
    as_thief = copy_of_folder(sim)
    sim.stop("6")
    assert revoke(sim, COLLECTOR) == ["6"]
    sim.start("6")
    sim.send("6", wait=False)
    sim.world.run_for(60)
    exposed = sim.sent.copy()
    cut_off(sim, "6", False)
    sim.send("6")
    assert sim.collect()[0] == sim.sent
    with as_thief():
        assert sim.collect()[0] == exposed


def test_an_archive_opens_what_it_fetched_before_it_had_the_new_key(tmp_path):
    sim = Sim(grid(3, 1), any=2)
    sim.send()
    old, as_before = sim.sent.total(), copy_of_folder(sim)
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        follower = Follower(sim, ["1"], archive, 1)

        async def visit():
            await follower.visit()
            return follower.problems(), archive.last_reading

        revoke(sim, COLLECTOR)
        sim.send()
        with as_before(learns=True):
            assert sim.run(visit()) == (
                ["collector.key has been replaced; copy the new file here"],
                old,
            )
            assert not sim.run(collect_into(archive, sim, Origin())).is_complete
        assert sim.run(visit()) == ([], sim.sent.total())
        assert sim.run(collect_into(archive, sim, Origin())).is_complete
    sim.renew("123")
    sim.until(sim.world.is_linked)
    with closing(Archive(tmp_path / "archive", sim, only_reads=True)) as archive:
        sim.run(losses.restore(sim, archive, sim.rng))
    assert sim.collect()[0] == sim.sent


@pytest.mark.parametrize("coding", [{}, {"n": 4, "k": 2, "d": 3}], ids=["mesh-wide", "msr"])
def test_files_of_every_pair_of_keys_come_back_and_are_repaired(coding):
    sim, contents = Sim(grid(3, 2), any=2), {}
    first_collector = sim.collector
    for role in OPERATOR, COLLECTOR, OPERATOR, None:
        name = f"f{len(contents)}"
        sim.put(name, contents.setdefault(name, sim.rng.randbytes(3000)), **coding)
        if role:
            revoke(sim, role)
    for node in "123456":
        sim.renew(node)
        sim.world.run_for(30)
        sim.repair()
    assert {name: sim.get(name) for name in sim.files()} == contents
    assert all(each.is_whole for each in sim.files().values())
    assert not sim.problems()
    with pytest.raises(WrongKeyError):
        first_collector.decrypt(sim.files()["f2"].entry.secret, *sim.keys.operator)
    # It can tell that the content is the same, and replace or remove an old file.
    sim.put("f0", contents["f0"], **coding)
    sim.put("f1", b"new", may_replace=True, **coding)
    sim.run(remove_file(sim, "f2"))
    assert (list(sim.files()), sim.get("f1")) == (["f0", "f1", "f3"], b"new")


def test_no_node_takes_anything_new_from_the_old_operator():
    sim = Sim(grid(3, 1), any=2)
    sim.put("f", b"firmware")
    thief, entry = sim.operator, sim.files()["f"].entry
    revoke(sim, OPERATOR)
    later = sim.config.mesh.model_copy(update={"amendment": 99})
    for _ in range(2):
        for order in (
            Adopt(removal_of(entry, thief)),
            Adopt(Manifest(replace(entry, id=1).signed(thief), 0, [])),
            # With a signature that is endorsed.
            Adopt(Manifest(replace(entry, id=1), 0, [])),
            Accept(WriteOff.issue(thief, 0, 0, ())),
            Amend(Amendment.issue(thief, later)),
            Revoke([Revocation.issue(thief, sim.operator.public_key, thief.public_key)]),
            Revoke([], [Endorsement.issue(thief, bytes(DIGEST_BYTES))]),
        ):
            assert_refused(sim, "2", order)
        sim.stop("123")
        sim.start("2")
    sim.start("13")
    assert sim.get("f") == b"firmware"


def test_what_a_thief_does_to_a_node_that_has_not_heard_is_undone():
    sim = Sim(grid(3, 2), any=2)
    sim.put("f", b"firmware")
    sim.send()
    as_thief, usual = copy_of_folder(sim), sim.config.mesh
    for node in "36":
        cut = tuple(set(sim.members[node].neighbors) - set("36"))
        sim.call(node, Impair(Impairments(cut)), Description)
    sim.stop("36")
    revoke(sim, OPERATOR)
    sim.stop("1245")
    sim.start("36")
    sim.world.run_for(30)
    with as_thief():
        sim.run(remove_file(sim, "f"))
        sim.put("trojan", b"horse")
        sim.call("3", Accept(WriteOff.issue(sim.operator, 0, 2**62, ())), Done)
        harmful = usual.model_copy(update={"amendment": 2**31, "epoch_s": 1e9})
        sim.call("3", Amend(Amendment.issue(sim.operator, harmful)), Done)
    sim.start("1245")
    sim.world.run_for(30)
    # A collector takes none of it from them, even before they hear.
    assert (list(sim.files()), sim.collect()[1].excuses.write_offs) == (["f"], [])

    for node in "36":
        cut_off(sim, node, False)
    sim.world.run_for(120)
    for node in map(node_of, [sim] * 6, sim.members):
        assert (node.host.parameters.epoch_s, node.placement.write_offs.all) == (usual.epoch_s, [])
        assert [each.name for each in node.repair.files.index.values()] == ["f"]
    assert from_cards(sim, "36", "f") == b"firmware"
    assert not sim.problems()
    (problem,) = sim.run(list_files(sim, Origin())).problems
    assert "'trojan' is left out" in problem
    sim.run(remove_file(sim, "trojan"))
    assert not sim.run(list_files(sim, Origin())).problems


def test_no_number_that_a_thief_has_used_blocks_the_new_operator():
    sim = Sim(grid(3, 1), any=2, compact_after_s=0)
    sim.send()
    thief, usual = sim.operator, sim.config.mesh
    series = "1", sim.source("1").incarnation
    all_to_come = Loss(*series, Ranges.between(0, 2**40), Ranges())
    sim.call("1", Accept(WriteOff.issue(thief, 0, 0, (all_to_come,))), Done)
    sim.call("1", Accept(WriteOff.issue(thief, 0, 2**62, ())), Done)
    for time_us in range(1, limits.WRITE_OFFS - 1):
        sim.call("1", Accept(WriteOff.issue(thief, time_us, 0, ())), Done)
    harmful = usual.model_copy(update={"amendment": 2**31, "compact_after_s": 5.0, "any": 3})
    sim.call("1", Amend(Amendment.issue(thief, harmful)), Done)
    sim.world.run_for(30)
    for _ in range(6):
        sim.send()
    sim.world.run_for(60)
    assert sim.total("segments_made")

    revoke(sim, OPERATOR)
    # Segments have been made, so compaction stays on.
    assert (sim.config.mesh.any, sim.config.mesh.compact_after_s) == (2, 3600)
    assert not sim.run(reconfigure(sim, Changes(epoch_s=2), sim.record)).unconfirmed
    for time_us in range(3):
        sim.call("1", Accept(WriteOff.issue(sim.operator, time_us, 0, ())), Done)
    sim.world.run_for(30)
    for node in map(node_of, [sim] * 3, sim.members):
        parameters, write_offs = node.host.parameters, node.placement.write_offs
        assert (parameters.amendment, parameters.any, parameters.epoch_s) == (2, 2, 2)
        assert (len(write_offs.all), write_offs.generation) == (limits.WRITE_OFFS + 1, 0)
        assert not write_offs.packets_of(series)
    assert sim.collect()[0] == sim.sent


@pytest.mark.parametrize(
    "change", [{"any": 2**31}, {"options": {"x": 1}}, {"scheme": "growth"}, {"scheme": "none"}]
)
def test_no_amendment_leaves_a_node_unable_to_hear_the_next(change):
    sim = Sim(grid(2, 1))
    harmful = sim.config.mesh.model_copy(update={"amendment": 1} | change)
    with pytest.raises(RefusedError, match=next(iter(change))):
        sim.call("1", Amend(Amendment.issue(sim.operator, harmful)), Done)
    assert not sim.send()


def test_one_key_s_write_offs_cannot_outgrow_a_frame():
    sim = Sim(grid(2, 1))
    many = tuple(Loss("x" * 60, number, Ranges(), Ranges()) for number in range(20_000))
    sim.call("1", Accept(WriteOff.issue(sim.operator, 0, 0, many)), Done)
    with pytest.raises(RefusedError, match="limit"):
        sim.call("1", Accept(WriteOff.issue(sim.operator, 1, 0, many)), Done)


def test_write_offs_and_amendments_hold_also_on_blank_cards():
    sim = Sim(grid(3, 2), any=3, sources=list("236"))
    sim.send()
    sim.renew("2356")
    sim.world.run_for(120)
    assert sim.write_off()
    sim.run(reconfigure(sim, Changes(epoch_s=2), sim.record))
    for _ in range(2):
        revoke(sim, OPERATOR)
    for node in sim.members:
        sim.renew([node])
        sim.world.run_for(60)
    for node in map(node_of, [sim] * 6, sim.members):
        assert (len(node.placement.write_offs.all), node.host.parameters.epoch_s) == (1, 2)
    assert (sim.collect()[1].is_complete, sim.problems()) == (True, [])


def test_a_file_whose_holders_were_all_away_is_kept_and_can_be_endorsed():
    sim = Sim(grid(3, 2), any=2)
    holders = sim.put("f", b"firmware", n=3, k=2, d=2)
    sim.stop(holders)
    revoke(sim, OPERATOR)
    sim.start(holders)
    sim.world.run_for(8 * 86_400)
    assert not sim.files()
    for digests in sim.run(digests_of_files(sim, ["f"])):
        sim.keys.endorse(digests)
    assert not sim.run(announce(sim, sim.world.authority, list(sim.members))).unconfirmed
    sim.renew(holders[:1])
    sim.world.run_for(30)
    sim.repair()
    assert (sim.get("f"), sim.files()["f"].is_whole) == (b"firmware", True)


def test_a_removal_reaches_a_holder_that_was_away_until_after_the_replacement():
    sim = Sim(grid(3, 1), any=2)
    sim.put("f", b"firmware")
    sim.stop("3")
    sim.run(remove_file(sim, "f"))
    revoke(sim, OPERATOR)
    sim.start("3")
    sim.world.run_for(60)
    (removed,) = (inventory := sim.run(list_files(sim, Origin()))).puts
    assert (inventory.files, inventory.problems) == ({}, [])
    assert not node_of(sim, "3").repair.files.state(removed).fragments


def test_a_client_with_an_old_map_learns_the_keys_from_the_nodes():
    sim = Sim(grid(3, 1), any=2)
    sim.put("old", b"1")
    as_before, first_collector = copy_of_folder(sim), sim.collector
    revoke(sim, COLLECTOR)
    with as_before(learns=True):
        sim.put("from a laptop", b"2")
    with pytest.raises(WrongKeyError):
        first_collector.decrypt(sim.files()["from a laptop"].entry.secret, *sim.keys.operator)
    revoke(sim, OPERATOR)
    sim.put("new", b"3")
    with as_before(learns=True):
        assert list(sim.files()) == ["from a laptop", "new", "old"]


def test_long_endorsements_cross_a_link_only_when_they_are_lacking():
    sim = Sim(grid(3, 1), any=2)
    for _ in range(10):
        sim.keys.endorse(sim.rng.randbytes(limits.ENDORSED * DIGEST_BYTES))
    sim.run(announce(sim, sim.world.authority, ["1"]))
    sim.renew("2")
    sim.until(lambda: all(len(node_of(sim, n).host.keys.endorsed) == 10 for n in "123"))
    sim.world.run_for(30)
    before = sim.total("bytes_sent")
    sim.stop("2")
    sim.start("2")
    sim.world.run_for(30)
    assert sim.total("bytes_sent") - before < limits.ENDORSED * DIGEST_BYTES


def test_a_second_successor_of_one_key_is_not_confirmed():
    sim = Sim(grid(2, 1))
    as_copy, first = copy_of_folder(sim), sim.collector.public_key
    revoke(sim, COLLECTOR)
    with as_copy():
        sim.keys.revoke(first, Identity(bytes(32)).public_key)
        result = sim.run(announce(sim, sim.world.authority, ["1"]))
    assert result.unconfirmed == ["1"]
    assert "another copy" in result.refusals[0]


def test_nodes_of_format_1_are_named_and_never_count_as_told(monkeypatch):
    sim, describe = Sim(grid(3, 1), any=2), Node.describe

    def as_format_1(node, *query):
        usual = describe(node, *query)
        return replace(usual, holdings=None, any_now=0) if usual.node == "3" else usual

    monkeypatch.setattr(Node, "describe", as_format_1)
    for role in COLLECTOR, OPERATOR:
        with pytest.raises(AnykError, match="newer anyk on 3"):
            revoke(sim, role)
    assert not sim.keys.successors
    sim.stop("3")
    revoke(sim, COLLECTOR)
    sim.start("3")
    result = sim.run(announce(sim, sim.world.authority, list(sim.members)))
    assert result.unconfirmed == ["3"]
    assert "until anyk is upgraded" in result.refusals[0]
