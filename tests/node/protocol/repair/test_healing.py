import pytest
from msgspec.structs import replace

from anyk.client.reconfiguration import Changes, reconfigure
from anyk.common.config.settings import Tuning
from anyk.common.impairments import LinkModel
from anyk.common.storage.records import ROWS
from anyk.common.wire.requests import NO_ROOM_TO_HEAL, Describe
from anyk.deploy.layout.topology import grid
from anyk.lab.sim.membership import add_node, remove_node
from anyk.node.protocol.store.row_store import RowStore
from support.healing import WAIT_S, Healing

HALF, OTHER_HALF = ["1", "2", "5", "6", "9", "10"], ["3", "4", "7", "8", "11", "12"]
MESHES = pytest.mark.parametrize(
    ("scheme", "compact_after_s"),
    [("slices", 20), ("dec", 20), ("dec", 0), ("mix", 0), ("dec-unicast", 20)],
)


def split(sim):
    across = [("2", "3"), ("6", "7"), ("10", "11")]
    ways = [way for link in across for way in (link, link[::-1])]
    sim.world.odd_links |= dict.fromkeys(ways, LinkModel(loss=1))


@MESHES
def test_survivors_outlast_three_disasters_without_the_sources(scheme, compact_after_s):
    sim = Healing(scheme, compact_after_s=compact_after_s).fill()
    sim.keep_only(*HALF)
    sim.heal()
    sim.assert_any(2, HALF)
    sim.keep_only("1", "2")
    sim.heal()
    sim.assert_any(1, "12")
    sim.keep_only("2")
    found, report = sim.collect("2")
    assert (found, report.is_complete) == (sim.sent, True)


@MESHES
def test_fewer_than_m_give_their_own_readings_and_protect_new_ones(scheme, compact_after_s):
    sim = Healing(scheme, compact_after_s=compact_after_s, sources=["1", "2", "11", "12"]).fill()
    own = {each for each in sim.sent if each[0] in ("1", "2")}
    sim.keep_only("1", "2", "5")
    for found, report in (sim.collect("5"), sim.from_disks("125")):
        assert not report.is_complete
        assert own <= set(found) or not compact_after_s
    sim.sent.clear()
    sim.send("1", wait=False)
    sim.heal()
    assert not sim.send("2")
    sim.keep_only("5")
    found, report = sim.collect("5")
    assert (sim.sent <= found, report.is_complete) == (True, False)
    assert own <= set(found) or not compact_after_s


@MESHES
def test_the_surplus_of_a_split_is_trimmed_once_it_has_ended(scheme, compact_after_s):
    sim = Healing(scheme, compact_after_s=compact_after_s).fill()
    sim.rest()
    before = sim.row_bytes()
    split(sim)
    sim.heal()
    assert 2 in sim.shares("1")
    assert 2 in sim.shares(["12"])
    sim.world.odd_links.clear()
    sim.world.run_for(4 * WAIT_S)
    assert sim.shares() == {1}
    assert sim.row_bytes() <= 1.2 * before
    sim.assert_whole("12345")
    sim.assert_healthy(8)


@pytest.mark.parametrize("scheme", ["slices", "dec"])
def test_what_one_side_of_a_split_took_in_reaches_the_other(scheme):
    sim = Healing(scheme, compact_after_s=0, any=8).fill()
    split(sim)
    sim.heal()
    sim.trickle(2)
    sim.world.odd_links.clear()
    sim.world.run_for(5 * WAIT_S)
    assert sim.shares() == {1}
    sim.assert_whole("123456789")
    sim.assert_healthy(4)


def test_nothing_is_trimmed_until_those_that_return_hold_their_share():
    sim = Healing().fill()
    sim.keep_only(*HALF)
    sim.heal()
    sim.start(OTHER_HALF)
    sim.machines["12"].disk.capacity_bytes = 0
    sim.world.run_for(5 * WAIT_S)
    assert sim.shares(HALF) == {2}
    sim.machines["12"].disk.capacity_bytes = 2**30
    sim.until(lambda: sim.shares() == {1}, 20 * WAIT_S, step_s=5)
    sim.assert_healthy(8)


@pytest.mark.parametrize("scheme", ["dec", "mix"])
def test_healed_nodes_keep_the_rows_that_sleeping_ones_combine_with(scheme):
    sim = Healing(scheme, compact_after_s=0, sources=HALF + OTHER_HALF).fill()
    sim.stop(OTHER_HALF)
    sim.world.run_for(5 * WAIT_S)
    sim.assert_any(2, HALF)
    assert sim.from_disks(["2", "3", "4", "7"], with_originals=False)[0] == sim.sent


def test_the_old_scheme_s_rows_stay_until_an_absent_node_is_removed():
    sim = Healing("dec", compact_after_s=0, sources=HALF + OTHER_HALF).fill()
    sim.stop(["3"])
    sim.run(reconfigure(sim, Changes(scheme="slices"), sim.record))
    sim.world.run_for(5 * WAIT_S)
    assert {bool(block.slicing) for block in sim.blocks("1")} == {False, True}
    assert sim.from_disks(["1", "2", "3", "4"], with_originals=False)[0] == sim.sent
    remove_node(sim, "3")
    sim.until(lambda: all(block.slicing for block in sim.blocks("1")), 5 * WAIT_S, step_s=5)


def test_added_nodes_end_the_surplus_and_removing_dead_ones_does_not():
    sim = Healing(sources=["1", "12"]).fill()
    sim.keep_only(*HALF)
    sim.heal()
    for node in reversed(OTHER_HALF):
        remove_node(sim, node)
    sim.world.run_for(4 * WAIT_S)
    sim.assert_any(2, HALF)
    for number in range(6):
        add_node(sim, f"new{number}", ["2", "6"])
    sim.world.run_for(5 * WAIT_S)
    assert sim.shares() == {1}
    sim.assert_healthy(8)


def test_a_short_absence_a_small_loss_and_a_flapping_link_heal_nothing():
    sim = Healing().fill()
    sim.wipe(["12"])
    for _ in range(5):
        split(sim)
        sim.world.run_for(0.8 * WAIT_S)
        sim.world.odd_links.clear()
        sim.until(lambda: "3" in sim.machines["2"].node.host.links.up)
        sim.world.run_for(8)
    assert (sim.shares(), sim.total("packets_healed")) == ({1}, 0)


def test_a_whole_mesh_holds_no_roll_call():
    sim = Healing().fill()
    before = sim.total("roll_calls_begun")
    sim.world.run_for(10 * WAIT_S)
    assert sim.total("roll_calls_begun") == before


def test_nodes_that_sleep_every_night_are_healed_for_twice_at_most():
    sim, healed = Healing().fill(), []
    for _ in range(5):
        sim.stop(OTHER_HALF)
        sim.world.run_for(3 * WAIT_S)
        sim.start(OTHER_HALF)
        sim.world.run_for(3 * WAIT_S)
        healed.append(sim.machines["1"].counters["packets_healed"])
    assert 0 < healed[1] == healed[-1]


def test_it_can_be_turned_off():
    sim = Healing(tuning=Tuning(heals=False)).fill()
    sim.keep_only(*HALF)
    sim.heal()
    assert (sim.shares(), sim.total("roll_calls_begun"), sim.margin().can_lose) == ({1}, 0, 2)


@pytest.mark.parametrize("when_full", ["refuse", "evict"])
def test_it_says_when_room_is_short_and_evicts_nothing(when_full):
    sim = Healing(tuning=Tuning(store_bytes=64 * 1024, when_full=when_full), compact_after_s=0)
    for _ in range(16):
        sim.send(["11"], readings=1, size=10_000)
    sim.keep_only(*HALF)
    sim.heal()
    assert NO_ROOM_TO_HEAL in sim.problems()
    assert (sim.shares(), sim.total("generations_evicted")) == ({1, 2}, 0)
    assert (sim.margin().can_lose, sim.margin().remedy[:9]) == (2, "Make room")
    sim.assert_whole("1256")


def test_it_keeps_to_its_rate_and_resumes_after_power_cuts():
    sim = Healing(tuning=Tuning(repair_bytes_per_s=16_000), compact_after_s=0)
    for _ in range(40):
        sim.send(["11"], readings=1, size=60_000)
    sim.keep_only(*HALF)
    sim.until(lambda: 2 in sim.shares("1"), step_s=0.5)
    began_at, left = sim.world.now, []
    while not left or left[-1]:
        sim.world.run_for(60)
        left.append(sim.machines["1"].node.describe(Describe()).packets_to_heal)
        sim.stop("1")
        sim.start("1")
        assert len(left) < 40
    assert left == sorted(set(left), reverse=True)
    assert left[0]
    assert sim.world.now - began_at > 40 * 60_000 / 2 / 16_000
    sim.heal()
    sim.assert_any(2, HALF)


def test_it_does_not_code_from_a_false_row():
    sim = Healing().fill()
    disk = sim.machines["2"].disk
    for key in list(ROWS.keys(disk)):
        block = ROWS.get(disk, key)
        ROWS.put(disk, key, replace(block, payloads=[each[::-1] for each in block.payloads]))
    disk.sync()
    sim.keep_only(*HALF)
    sim.heal()
    assert sim.total("rows_false")
    sim.assert_any(2, HALF)


def test_what_is_thinnest_is_healed_first(monkeypatch):
    sim = Healing(any=6, compact_after_s=0)
    sim.run(reconfigure(sim, Changes(any=3), sim.record))
    sim.trickle(2)
    sim.run(reconfigure(sim, Changes(any=6), sim.record))
    sim.trickle(2)
    sim.keep_only(*HALF[:4], "9", "10")
    sim.retune(HALF, heals=False)
    sim.run(reconfigure(sim, Changes(any=1), sim.record))
    order, add_slices = [], RowStore.add_slices

    def spy(self, block):
        order.extend([block.slice_count] * (self is sim.machines["1"].node.scheme.shelf))
        return add_slices(self, block)

    monkeypatch.setattr(RowStore, "add_slices", spy)
    sim.heal()
    # The later packets take six nodes, and the earlier ones three.
    assert order == [6, 6, 3, 3]


def test_thicker_slices_never_move_before_a_readers_cursor():
    sim = Healing(compact_after_s=0, sources=["12"])
    sim.send()
    disk = sim.machines["1"].disk
    ((key, block),) = ROWS.items(disk, print)
    ROWS.delete(disk, key)
    ROWS.put(disk, (key[0], key[1] + 5), block)
    sim.keep_only(*HALF)
    sim.heal()
    assert sim.shares(["1"]) == {2}
    assert min(ROWS.keys(disk)) >= (key[0], key[1] + 5)


def test_what_no_survivors_can_decode_is_not_downloaded_again_and_again():
    sim = Healing(compact_after_s=0).fill()
    sim.keep_only("1", "2", "5")
    sim.heal()
    downloaded = sim.total("healing_bytes_downloaded")
    sim.world.run_for(100 * WAIT_S)
    assert 0 < downloaded == sim.total("healing_bytes_downloaded")


def test_a_node_that_was_alone_when_m_fell_thickens_once_the_others_return():
    sim = Healing(topology=grid(4, 1), any=3, sources=["1"]).fill()
    sim.retune("1234", heals=False)
    sim.stop("123")
    sim.run(reconfigure(sim, Changes(any=1), sim.record))
    sim.heal()
    sim.start("123")
    sim.world.run_for(2 * WAIT_S)
    sim.assert_any(1, "1234")


@pytest.mark.parametrize("cause", ["a lower M", "a doubt"])
def test_rows_stay_if_their_replacement_finds_no_room(cause, monkeypatch):
    sim = Healing("dec", grid(4, 1), any=2, sources=["1", "2"], compact_after_s=0)
    sim.send()
    before, has_room = sim.blocks("4"), RowStore._has_room
    monkeypatch.setattr(
        RowStore, "_has_room", lambda self, *a: self._host.profile.id != "4" and has_room(self, *a)
    )
    if cause == "a doubt":
        sim.machines["4"].node.repair._anti_entropy.doubt(before[0].generation)
    else:
        sim.run(reconfigure(sim, Changes(any=1), sim.record))
    sim.heal()
    assert sim.machines["4"].node.describe().problems
    assert (sim.blocks("4"), sim.margin().can_lose) == (before, 2)
