import asyncio
from contextlib import suppress
from io import BytesIO
from itertools import combinations, count

import pytest
from msgspec.structs import replace

from anyk.client.files import Coding, put_file, remove_file
from anyk.collector.files.inventory import Inventory
from anyk.collector.files.retrieval import retrieve
from anyk.common.config.settings import Tuning
from anyk.common.errors import AnykError, InputError
from anyk.common.impairments import Impairments, LinkModel
from anyk.common.keys import Identity
from anyk.common.net.rpc import RefusedError
from anyk.common.storage.fragments import FILE_STATES, STRIPES, Stripe
from anyk.common.storage.manifest import removal_of
from anyk.common.wire.file_requests import Adopt, RepairNow, RepairProgress
from anyk.common.wire.requests import Description, Done, Impair
from anyk.deploy.layout.topology import Topology, grid, random_geometric, ring
from anyk.lab.sim.cards import Cards
from support.simulated import Sim

SLOW_HELLOS = Tuning(hello_s=10, dead_after_s=30)
# Three stripes at (4,2,3) MSR.
LARGE = 700_000


def summary(
    topology=None,
    size=5000,
    tuning=SLOW_HELLOS,
    links=None,
    repair_after_s=600,
    storage=None,
    **code,
):
    sim = Sim(
        topology or grid(3, 2),
        tuning=tuning,
        links=links,
        repair_after_s=repair_after_s,
        storage=storage,
    )
    content = sim.rng.randbytes(size)
    return sim, content, sim.put("f", content, **{"n": 4, "k": 2, **code})


def complete(count):
    nodes = [str(number + 1) for number in range(count)]
    return Topology.of(dict.fromkeys(nodes), combinations(nodes, 2))


def from_disks(sim, nodes):
    async def read():
        inventory = await Inventory(sim).take(Cards(sim.world, nodes))
        await retrieve(inventory, "f", output := BytesIO())
        return output.getvalue()

    return sim.run(read())


def assert_whole(sim, content):
    stored = sim.files()["f"]
    assert len(stored.intact) == stored.entry.code.n
    for nodes in combinations(stored.intact, stored.entry.code.k):
        assert from_disks(sim, nodes) == content
    return stored.intact


def stripes(sim, node):
    return list(STRIPES.keys(sim.machines[node].disk))


def keepers(sim):
    return {node for node in sim.members if stripes(sim, node)}


def falsify(sim, node):
    """Alters a fragment as bad memory would, so that its checksum still matches."""
    disk, key = sim.machines[node].disk, stripes(sim, node)[-1]
    first, *rest = STRIPES.get(disk, key, None).rows
    STRIPES.put(disk, key, Stripe([bytes([first[0] ^ 1]) + first[1:], *rest]))
    disk.sync()


def spoil(sim, node, index):
    STRIPES.spoil(sim.machines[node].disk, stripes(sim, node)[index])
    sim.machines[node].disk.sync()


@pytest.mark.parametrize("size", [0, 1, 63, 64, 65, LARGE])
@pytest.mark.parametrize("code", ["msr", "mbr"])
def test_any_k_holders_return_it_and_fewer_say_so(size, code):
    sim, content, holders = summary(size=size, code=code)
    assert_whole(sim, content)
    assert all(sim.get("f", via) == content for via in sim.members)
    with pytest.raises(AnykError, match="takes 2 of its 4 holders, and only 1 are in reach"):
        from_disks(sim, holders[:1])


@pytest.mark.parametrize("code", ["msr", "2", "mbr"])
@pytest.mark.slow
def test_after_1000_failures_and_repairs_every_5_of_10_still_decode(code):
    everyone = [str(number) for number in range(10)]
    star = Topology.of(dict.fromkeys(everyone), [("0", other) for other in everyone[1:]])
    sim, content, holders = summary(star, 999, n=10, k=5, d=9, code=code)
    machines = sim.machines
    for done in range(1000):
        # Losing the file alone spares each round the wait for links.
        fragment_store = machines[sim.rng.choice(holders)].node.repair.files
        ((key, indexed),) = fragment_store.index.items()
        fragment_store.forget(key)
        steward = next(
            n for n in indexed.holders if machines[n].node.repair.files is not fragment_store
        )
        sim.call(steward, RepairNow(done, False, None), RepairProgress)
        sim.until(lambda: fragment_store.summary(key).intact, step_s=0.02)  # noqa: B023
        sim.world.run_for(0.05)
    assert sim.total("fragments_regenerated") == sim.files()["f"].precedence[1] == 1000
    assert_whole(sim, content)


def test_coefficients_that_would_lose_rank_are_drawn_again():
    sim, content, holders = summary()
    sim.renew(holders[:1])
    rng, calls = sim.machines[holders[0]].node.host.rng, count()
    rng.randbytes = lambda size: bytes(size) if next(calls) == 0 else sim.rng.randbytes(size)
    sim.repair()
    assert sim.total("coefficients_redrawn") == 1
    assert_whole(sim, content)


@pytest.mark.parametrize("code", ["msr", "1", "mbr"])
def test_with_fewer_helpers_down_to_k_it_downloads_more(code):
    sim, content, holders = summary(grid(4, 2), 300_000, n=6, k=3, code=code)
    sim.renew(holders[:3])
    made = sorted((each for _, each in sim.repair().made), key=lambda each: each.downloaded_bytes)
    assert (made[0].helpers, made[-1].helpers, len(made)) == (5, 3, 3)
    assert assert_whole(sim, content) == holders


def test_a_short_absence_costs_nothing_and_a_long_one_a_repair():
    sim, content, holders = summary(random_geometric(12, 0.5, 3))
    for _ in range(3):
        sim.stop(holders[:1])
        sim.world.run_for(400)
        sim.start(holders[:1])
        sim.world.run_for(100)
    assert not sim.total("repairs")
    sim.stop(holders[:1])
    # No holder stays up for the whole timeout.
    for node in holders[1:] * 2:
        sim.stop([node])
        sim.start([node])
        sim.world.run_for(130)
    assert sim.total("repairs") == 1
    replaced = assert_whole(sim, content)
    assert replaced[1:] == holders[1:]
    sim.start(holders[:1])
    sim.until(lambda: keepers(sim) == set(replaced), step_s=10)
    assert sim.total("repairs") == 1


def test_without_positions_and_over_bad_links_it_heals_by_itself():
    chain = grid(8, 1)
    unlocated = Topology(dict.fromkeys(chain.ids), chain.neighbors)
    links = LinkModel(delay_s=0.02, jitter_s=0.05, loss=0.2, duplication=0.2)
    sim, content, holders = summary(unlocated, tuning=Tuning(), links=links, repair_after_s=120)
    sim.renew(holders[1:3])
    sim.until(lambda: sim.total("repairs") == 2, step_s=5)
    assert assert_whole(sim, content) == holders


def test_a_repair_is_throttled_and_goes_on_after_a_power_cut():
    tuning = Tuning(repair_bytes_per_s=20_000)
    sim, content, holders = summary(size=3 * LARGE, tuning=tuning, repair_after_s=120)
    newcomer, total = holders[0], len(stripes(sim, holders[0]))
    sim.renew([newcomer])
    sim.until(lambda: stripes(sim, newcomer), step_s=0.5)
    began_at = sim.world.now
    sim.until(lambda: len(stripes(sim, newcomer)) == total - 2, step_s=0.5)
    assert sim.world.now - began_at > 0.9 * 0.75 * len(content) * (total - 3) / total / 20_000
    assert sim.files()["f"].intact == holders[1:]
    sim.stop([newcomer])
    sim.start([newcomer])
    sim.until(lambda: sim.total("repairs"), step_s=1)
    received = sim.machines[newcomer].counters["bytes_received"]
    assert received - len(content) / 2 < 1.2 * 0.75 * len(content)
    assert sim.total("repair_bytes_downloaded") == pytest.approx(0.75 * len(content), rel=0.03)
    assert_whole(sim, content)


def test_both_sides_of_a_partition_repair_and_end_with_one_manifest():
    sim, content, holders = summary(grid(6, 2), n=6)
    left = [node for node in sim.members if sim.members[node].position[0] < 3]
    assert 2 <= len(set(holders) & set(left)) <= 4
    for node in left:
        sim.call(node, Impair(Impairments(cut=sim.others(left))), Description)
    sim.until(lambda: sim.total("repairs") == 6, 2000, 10)
    for node in left:
        sim.call(node, Impair(Impairments()), Description)
    sim.world.run_for(30)
    assert sim.repair().is_complete
    assert keepers(sim) == set(assert_whole(sim, content))


def test_stripes_that_rot_on_every_holder_are_found_and_repaired():
    sim, content, holders = summary(size=2 * LARGE, tuning=Tuning(scrub_every_s=100))
    for index, node in enumerate(holders):
        spoil(sim, node, index)
    sim.until(lambda: sim.total("repairs") == 4, step_s=10)
    assert not sim.total("fragments_regenerated")
    assert_whole(sim, content)


def test_a_get_works_round_damaged_and_false_fragments():
    sim, content, holders = summary(size=LARGE, n=5)
    spoil(sim, holders[0], 0)
    spoil(sim, holders[1], 1)
    falsify(sim, holders[2])
    assert sim.get("f", holders[2], problems=(problems := [])) == content
    assert problems == [f"node {holders[2]} has a false fragment"]
    with pytest.raises(AnykError):
        from_disks(sim, holders[2:4])


def test_a_false_fragment_does_not_spread():
    sim, content, holders = summary()
    falsify(sim, holders[1])
    sim.renew(holders[:1])
    sim.until(lambda: sim.total("repairs") == 2, step_s=10)
    assert sim.total("repairs_failed") == sim.total("fragments_false") == 1
    assert_whole(sim, content)


def test_a_damaged_file_state_is_repaired():
    sim, content, holders = summary()
    disk = sim.machines[holders[0]].disk
    FILE_STATES.spoil(disk, next(FILE_STATES.keys(disk)))
    assert sim.repair().is_complete
    assert_whole(sim, content)
    assert len(stripes(sim, holders[0])) == 1


def test_what_cannot_be_repaired_is_reported():
    sim, _, holders = summary(grid(2, 2))
    sim.wipe(holders[:1])
    result = sim.repair()
    assert not result.is_complete
    assert "no other node in reach has room" in result.troubles[holders[1]][0]
    sim.start(holders[:1])
    sim.renew(holders[2:])
    assert "1 fragments are in reach, and it takes 2" in sim.repair().troubles[holders[1]][0]
    assert sim.files()["f"].margin == -1


def test_a_put_that_is_cut_off_at_any_moment_is_whole_or_absent():
    outcomes = set()
    for cut_at_s in (0.001 * step for step in range(1, 90, 2)):
        sim, content = (
            Sim(grid(2, 2), tuning=Tuning(hello_s=3600, dead_after_s=20_000)),
            b"x" * LARGE,
        )
        calls = sim.world.call

        def fall_silent_later(machine, *rest, end=sim.world.now + cut_at_s, sim=sim, calls=calls):
            if sim.world.now + 0.002 * int(machine.profile.id) < end:
                calls(machine, *rest)

        sim.world.call = fall_silent_later
        with suppress(AnykError):
            sim.put("f", content, k=2)
        sim.world.call = calls
        outcomes.add((is_listed := "f" in sim.files(), bool(keepers(sim))))
        if is_listed:
            assert sim.get("f", "1") == content
        sim.world.run_for(8 * 86_400 if keepers(sim) and not is_listed else 600)
        assert len(keepers(sim)) == 4 * is_listed
    assert outcomes == {(False, False), (False, True), (True, True)}


def test_a_put_that_fails_leaves_nothing():
    sim = Sim(grid(2, 2))

    async def with_a_death():
        asyncio.get_running_loop().call_later(0.04, sim.stop, ["4"])
        await put_file(sim, BytesIO(bytes(5 * LARGE)), "f", Coding(n=4), rng=sim.rng)

    with pytest.raises(AnykError, match=r"node 4 does not answer.*not stored"):
        sim.run(with_a_death())
    assert keepers(sim) <= {"4"}
    assert not sim.files()


def test_a_full_node_is_passed_over_and_keeps_its_readings():
    sim = Sim(grid(3, 1), tuning=Tuning(store_bytes=100_000, when_full="evict"))
    sim.send()
    sim.machines["2"].disk.capacity_bytes = 10_000
    assert sorted(sim.put("f", bytes(50_000), n=2)) == ["1", "3"]
    with pytest.raises(AnykError, match="no room"):
        sim.put("g", bytes(60_000), n=2)
    assert (list(sim.files()), sim.collect("1")[0]) == (["f"], sim.sent)


def test_replaced_and_removed_files_stay_gone_though_holders_were_away():
    sim, content, holders = summary(grid(3, 3), n=6)
    away = [node for node in holders if node in "1379"][:2]
    assert len(away) == 2
    sim.stop(away)
    with pytest.raises(InputError, match="--replace"):
        sim.put("f", b"other")
    sim.put("f", content, n=3)
    newer = sim.put("f", b"other", n=3, may_replace=True)
    sim.start(away)
    assert sim.get("f", away[0]) == b"other"
    sim.until(lambda: keepers(sim) == set(newer), step_s=10)
    sim.run(remove_file(sim, "f"))
    sim.world.run_for(1)
    assert (sim.files(), keepers(sim)) == ({}, set())
    with pytest.raises(InputError, match="has a file 'f'"):
        sim.get("f", "1")
    sim.put("f", b"again")
    assert sim.get("f", "1") == b"again"


def test_only_the_operator_can_remove_or_alter_a_file():
    sim, content, holders = summary()
    entry = sim.files()["f"].entry
    manifest = sim.machines[holders[0]].node.repair.files.state(entry.key).manifest
    altered = replace(manifest, entry=replace(entry, size_bytes=1), version=9)
    for forged in (removal_of(entry, Identity(bytes(32))), altered):
        with pytest.raises(RefusedError, match="signature"):
            sim.call(holders[0], Adopt(forged), Done)
    assert_whole(sim, content)


def test_many_files_are_listed_and_cost_an_idle_mesh_no_more_than_one():
    sim, _, _ = summary(grid(2, 1), n=2, k=1)

    def idle_bytes():
        before = sim.total("bytes_sent")
        sim.world.run_for(3000)
        return sim.total("bytes_sent") - before

    for_one, names = idle_bytes(), [f"../{number}\n" for number in range(140)]
    for name in names:
        sim.put(name, name.encode(), n=2)
    assert list(sim.files()) == sorted([*names, "f"])
    assert idle_bytes() < 1.2 * for_one


def test_a_put_does_not_replace_an_unseen_file_of_the_same_name():
    sim, content, holders = summary(complete(6), n=2, k=1)
    sim.stop(holders)
    sim.put("f", b"with a clock that is behind", n=2, clock=float)
    sim.start(holders)
    assert sim.repair().is_complete
    first, second = sim.files()
    assert (sim.get(first), sim.get(second)) == (content, b"with a clock that is behind")
    sim.run(remove_file(sim, first))
    assert sim.repair().is_complete
    assert (list(sim.files()), sim.get("f")) == (["f"], b"with a clock that is behind")


def test_replaced_holders_that_return_make_up_for_later_losses():
    sim, content, holders = summary(complete(9))
    sim.stop(holders[:2])
    assert sim.repair().is_complete
    # The one that is left is among those that they know of.
    sim.wipe(set(sim.files()["f"].intact) - {holders[2]})
    sim.start(holders[:2])
    assert sim.files()["f"].margin == 1
    sim.until(lambda: len(sim.files()["f"].intact) == 4, 3000, 100)
    assert set(holders[:2]) < set(assert_whole(sim, content))


@pytest.mark.parametrize("harm", [falsify, lambda sim, node: spoil(sim, node, 0)])
def test_a_holder_needs_no_room_for_a_second_fragment(harm):
    sim, content, holders = summary(grid(2, 2), LARGE, Tuning(store_bytes=500_000))
    harm(sim, holders[1])
    assert sim.repair().is_complete
    assert_whole(sim, content)


def test_a_holder_that_is_a_long_way_round_is_not_lost():
    sim, content, holders = summary(ring(40), n=3, k=2, storage=["1", "2", "3"])
    sim.call("1", Impair(Impairments(cut=["2"])), Description)
    sim.renew("3")
    sim.world.run_for(60)
    assert sim.repair().is_complete
    assert assert_whole(sim, content) == holders
