import asyncio
from io import BytesIO
from itertools import combinations

import pytest

from anyk.client.files import put_file, remove_file
from anyk.client.reconfiguration import Changes, await_conversion, reconfigure
from anyk.client.status import survey_margin
from anyk.collector.files.inventory import Inventory
from anyk.collector.files.margins import healing_as_json
from anyk.collector.files.retrieval import retrieve
from anyk.common.config.settings import Tuning
from anyk.common.errors import AnykError
from anyk.common.impairments import LinkModel
from anyk.common.storage.fragments import FILE_STATES, STRIPES, Stripe
from anyk.common.wire.requests import NO_ROOM_TO_HEAL
from anyk.deploy.layout.topology import grid
from anyk.lab.sim.cards import Cards
from anyk.lab.sim.membership import add_node
from anyk.node.protocol.runtime.tasks import start
from support.healing import WAIT_S, Healing

HALF = ["1", "2", "5", "6", "9", "10"]
# Three stripes, where four nodes suffice.
LARGE = 600_000


def with_a_file(size=5000, **choices):
    sim = Healing(**choices)
    sim.content = sim.rng.randbytes(size)
    assert sim.put("f", sim.content) == sim.storage
    return sim


def from_disks(sim, nodes):
    async def read():
        inventory = await Inventory(sim).take(Cards(sim.world, nodes))
        await retrieve(inventory, "f", output := BytesIO())
        assert not inventory.problems
        return output.getvalue()

    return sim.run(read())


def assert_any(sim, count, among, step=1):
    for nodes in list(combinations(among, count))[::step]:
        assert from_disks(sim, nodes) == sim.content, nodes
    assert sim.files()["f"].margin == len(among) - count


def stripes(sim, node):
    return list(STRIPES.keys(sim.machines[node].disk))


def shares(sim, nodes=None):
    return {len({key[2] for key in stripes(sim, node)}) for node in nodes or sim.members}


def split(sim):
    across = [("2", "3"), ("6", "7"), ("10", "11")]
    ways = [way for link in across for way in (link, link[::-1])]
    sim.world.odd_links |= dict.fromkeys(ways, LinkModel(loss=1))


def falsify(sim, node):
    disk = sim.machines[node].disk
    for key in stripes(sim, node):
        (row,) = STRIPES.get(disk, key).rows
        STRIPES.put(disk, key, Stripe([bytes([row[0] ^ 1]) + row[1:]]))


@pytest.mark.parametrize("size", [0, 1, 4 * 65_536 - 80, 4 * 65_536 - 79, LARGE])
def test_any_m_nodes_return_it_and_fewer_do_not(size):
    sim = with_a_file(size)
    assert_any(sim, 4, sim.storage, step=31)
    with pytest.raises(AnykError, match="takes 4 fragments, and only 3"):
        from_disks(sim, "123")


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])
def test_it_outlasts_three_disasters_as_the_readings_do(scheme):
    sim = with_a_file(LARGE, scheme=scheme)
    sim.keep_only(*HALF)
    before = {node: sim.machines[node].counters["repair_bytes_downloaded"] for node in HALF}
    sim.heal()
    assert_any(sim, 2, HALF)
    for node in HALF:
        assert 0 < sim.machines[node].counters["repair_bytes_downloaded"] - before[node] < LARGE
    sim.keep_only("1", "2")
    sim.heal()
    sim.keep_only("2")
    assert sim.get("f", "2") == sim.content


def test_new_wiped_and_absent_nodes_fetch_their_share_through_one_that_stores_nothing():
    sim = Healing(topology=grid(6, 1), any=2, sources=["1"], storage=["1", "2", "3", "5", "6"])
    sim.stop(["6"])
    sim.content = sim.rng.randbytes(5000)
    assert sim.put("f", sim.content) == ["1", "2", "3", "5"]
    sim.wipe(["4", "5"])
    sim.start(["4", "5", "6"])
    add_node(sim, "new", ["6"], (6.0, 0.0), is_source=False)
    sim.until(lambda: len(sim.files()["f"].intact) == 6, step_s=5)
    assert_any(sim, 2, sim.storage)
    assert not stripes(sim, "4")
    assert not sim.problems()


def test_it_is_put_as_thick_as_healing_would_make_it():
    sim = Healing()
    sim.stop(sim.others(HALF))
    sim.content = b"among the survivors"
    assert sim.put("f", sim.content) == HALF
    assert_any(sim, 2, HALF)
    sim.start(sim.others(HALF))
    sim.until(lambda: shares(sim) == {1}, step_s=5)
    assert_any(sim, 4, sim.storage, step=31)


def test_a_put_promises_no_margin_that_trimming_would_take_back():
    sim = Healing(topology=grid(6, 4), any=12)
    sim.stop(["1", "6"])
    assert sim.run(put_file(sim, BytesIO(b"x" * 5000), "f")).needed == 12


@pytest.mark.parametrize("scheme", ["replicate", "fountain"])
def test_it_heals_where_the_readings_do_not(scheme):
    sim = with_a_file(scheme=scheme, compact_after_s=0)
    sim.keep_only(*HALF)
    sim.heal()
    assert_any(sim, 2, HALF)


def test_rows_and_files_share_one_rate_and_status_waits_for_both():
    sim, rate = Healing(), 4096
    sim.retune(list(sim.members), repair_bytes_per_s=rate)
    sim.world.run_for(10)
    sim.put("f", sim.rng.randbytes(3_000_000))
    sim.keep_only(*HALF)
    sim.heal()
    healing = healing_as_json(sim, *sim.run(survey_margin(sim)))["healing"]
    assert healing == {"any": 2, "packets_left": 0, "files_left": 6, "share_done": 0}
    tasks = [sim.machines["1"].node.repair.new_rpc() for _ in range(2)]
    began, paced = sim.world.now, [start(each.pace(100 * rate)) for each in tasks]
    sim.until(lambda: all(each.is_done for each in paced), 1000, step_s=5)
    assert sim.world.now - began >= 200


def test_a_lone_node_is_no_place_for_a_file():
    sim = Healing()
    sim.stop(sim.others(["1"]))
    with pytest.raises(AnykError, match="not safe on 1 storage node"):
        sim.put("f", b"x")


@pytest.mark.parametrize(("dying", "is_stored"), [(["12"], True), ([*"23456789", "10"], False)])
def test_a_put_goes_on_while_enough_nodes_live(dying, is_stored):
    sim = Healing()
    sim.content = sim.rng.randbytes(3 * LARGE)

    async def with_deaths():
        put = asyncio.ensure_future(put_file(sim, BytesIO(sim.content), "f", rng=sim.rng))
        while not stripes(sim, dying[0]):  # noqa: ASYNC110
            await asyncio.sleep(0.002)
        sim.stop(dying)
        return await put

    if is_stored:
        assert sim.run(with_deaths()).holders == sim.others(dying)
        sim.start(dying)
        sim.until(lambda: sim.files()["f"].is_whole, step_s=5)
        assert from_disks(sim, ["1", "2", "3", *dying]) == sim.content
    else:
        with pytest.raises(AnykError, match=r"3 nodes can take the file.*not stored"):
            sim.run(with_deaths())
        sim.world.run_for(1)
        assert not any(stripes(sim, node) for node in sim.others(dying))


def test_the_surplus_of_a_split_stays_until_every_node_has_its_share():
    sim = with_a_file()
    split(sim)
    sim.heal()
    assert shares(sim) == {2}
    sim.wipe(["12"])
    sim.retune(["12"], store_bytes=1000)
    sim.world.odd_links.clear()
    sim.world.run_for(5 * WAIT_S)
    assert shares(sim, sim.others(["12"])) == {2}
    assert any("no room" in text for text in sim.problems())
    sim.retune(["12"], store_bytes=10**6)
    sim.until(lambda: shares(sim) == {1}, step_s=5)
    assert_any(sim, 4, sim.storage, step=31)


def test_healing_says_where_room_is_short():
    sim = with_a_file(LARGE, tuning=Tuning(store_bytes=320_000))
    sim.keep_only(*HALF)
    sim.heal()
    assert shares(sim, HALF) == {1}
    assert sum(NO_ROOM_TO_HEAL in text for text in sim.problems()) == len(HALF)


def test_a_lower_m_is_waited_for():
    sim = with_a_file()
    sim.run(reconfigure(sim, Changes(any=2), sim.record))
    assert not sim.run(await_conversion(sim, sim.rng)).packets_left
    assert_any(sim, 2, sim.storage, step=5)


@pytest.mark.parametrize("false", [["2"], ["2", "5"]])
def test_nothing_is_coded_from_false_fragments_and_they_are_rewritten(false):
    sim = with_a_file(LARGE)
    for node in false:
        falsify(sim, node)
    sim.renew(["1"])
    sim.world.run_for(120)
    assert sim.total("fragments_false")
    assert from_disks(sim, ["1", "2", "5", "12"]) == sim.content


@pytest.mark.parametrize("table", [STRIPES, FILE_STATES])
def test_a_damaged_record_is_rebuilt(table):
    sim = with_a_file(LARGE, tuning=Tuning(scrub_every_s=100))
    sim.world.run_for(20)
    disk = sim.machines["6"].disk
    table.spoil(disk, next(table.keys(disk)))
    sim.world.run_for(300)
    assert from_disks(sim, "1236") == sim.content


def test_a_crash_costs_one_stripe():
    sim = with_a_file(4 * LARGE, tuning=Tuning(repair_bytes_per_s=100_000))
    whole = len(stripes(sim, "1"))
    sim.renew(["1"])
    sim.until(lambda: len(stripes(sim, "1")) > whole // 2, step_s=0.5)
    sim.stop(["1"])
    sim.start(["1"])
    sim.until(lambda: sim.files()["f"].is_whole, step_s=5)
    assert 0 < sim.machines["1"].counters["repair_bytes_downloaded"] < 2.2 * LARGE
    assert from_disks(sim, "1234") == sim.content


def test_a_removal_reaches_nodes_that_were_away_through_one_that_never_heard_of_it():
    sim = with_a_file(topology=grid(6, 1), any=1, sources=["1"])
    sim.stop(["5", "6"])
    sim.run(remove_file(sim, "f"))
    sim.wipe(["5"])
    sim.start(["5", "6"])
    sim.world.run_for(60)
    assert (shares(sim), sim.files(), sim.problems()) == ({0}, {}, [])


def test_a_lost_file_is_named_until_it_is_removed():
    sim = with_a_file()
    sim.renew(sim.others(["1", "2", "3"]))
    sim.world.run_for(60)
    assert sim.files()["f"].margin == -1
    assert any("'f' is not repaired" in text for text in sim.problems())
    assert not sim.repair().is_complete
    sim.run(remove_file(sim, "f"))
    assert not sim.problems()


def test_files_cost_an_idle_mesh_nothing_and_a_new_node_little():
    sim = Healing(topology=grid(2, 2), any=2, sources=["1"], tuning=Tuning(requests_per_s=50))

    def idle_bytes():
        sim.world.run_for(600)
        before = sim.total("bytes_sent")
        sim.world.run_for(3000)
        return sim.total("bytes_sent") - before

    without = idle_bytes()
    for number in range(140):
        sim.put(str(number), b"%d" % number)
    assert idle_bytes() < 1.1 * without
    sim.renew(["4"])
    sim.until(lambda: len(stripes(sim, "4")) == 140, step_s=1)
    assert not sim.total("repairs_failed")
