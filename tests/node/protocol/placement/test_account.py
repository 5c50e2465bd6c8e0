import pytest
from msgspec.structs import replace

from anyk.common.config.settings import Tuning
from anyk.common.data.ranges import Ranges
from anyk.common.encoding import encode
from anyk.common.storage.holdings import HOLDINGS, RECOUNT, read_holdings
from anyk.common.storage.records import AGES, RETENTION, ROWS, WRITTEN
from anyk.common.wire.requests import Describe, Description
from anyk.deploy.layout.topology import grid
from support.simulated import Sim


def claimed(sim, node):
    """As it answers. Its card may leave the newest slices out, and claims nothing else."""
    machine = sim.machines[node]
    holdings = on_card = read_holdings(machine.disk)
    if machine.node and sim.config.mesh.scheme == "slices":
        holdings, stored = machine.node.placement.holdings(), on_disk(sim, node)
        assert not any(
            each.levels[0] - stored.get(each.series, Ranges()) for each in on_card.series
        )
    return {each.series: each.levels[0] for each in holdings.series if each.levels[0]}


def on_disk(sim, node):
    numbers = {}
    for name in (name for block in sim.blocks(node) for name in block.packets):
        numbers.setdefault((name.source, name.incarnation), []).append(name.sequence)
    return {series: Ranges.of(each) for series, each in numbers.items()}


def as_format_1(sim, node):
    sim.stop([node])
    disk = sim.machines[node].disk
    for table in (HOLDINGS, RECOUNT, AGES, WRITTEN):
        for key in list(table.keys(disk)):
            table.delete(disk, key)
    if retained := RETENTION.get(disk):
        retained.is_indexed = False
        RETENTION.put(disk, (), retained)
    disk.sync()


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])
def test_the_account_follows_the_rows_through_absence_and_eviction(scheme):
    tuning = Tuning(store_bytes=64 * 1024, when_full="evict")
    sim = Sim(grid(3, 1), scheme=scheme, any=2, lost_after_s=1, tuning=tuning)
    for step in range(24):
        (sim.stop if 4 <= step < 7 else sim.start)("3")
        assert not sim.send("12", readings=1, size=3000 + 1000 * (scheme == "slices"))
        for node in sim.members:
            if sim.machines[node].is_on or scheme != "slices":
                assert claimed(sim, node) == on_disk(sim, node)
    assert sim.total("generations_evicted")


@pytest.mark.parametrize("scheme", ["slices", "dec"])
def test_damage_leaves_the_account_at_once_and_repair_brings_it_back(scheme):
    sim = Sim(grid(3, 1), scheme=scheme, any=2)
    for _ in range(3):
        sim.send()
    whole, machine = on_disk(sim, "2"), sim.machines["2"]
    ROWS.spoil(machine.disk, ROWS.first_key(machine.disk, (2,)))
    sim.collect("2", max_nodes=1)
    assert claimed(sim, "2") == on_disk(sim, "2") != whole
    assert (sim.margin().can_lose, sim.margin().lacking) == (0, ["2"])
    sim.until(lambda: claimed(sim, "2") == whole)
    assert sim.margin().can_lose == 1


def test_a_long_store_of_format_1_gets_an_account_a_little_at_a_time():
    sim = Sim(grid(2, 1), any=1, source_count=1)
    for _ in range(300):
        sim.send(readings=1)
    as_format_1(sim, "2")
    sim.machines["2"].boot()
    sim.world.run_for(0.005)
    assert 0 < sum(each.size for each in claimed(sim, "2").values()) < 300
    sim.world.run_for(1)
    assert claimed(sim, "2") == on_disk(sim, "2")
    assert sim.margin().can_lose == 1


def test_what_format_1_evicted_is_not_missing():
    sim = Sim(grid(2, 1), any=2, tuning=Tuning(store_bytes=64 * 1024, when_full="evict"))
    sim.send("2", readings=1)
    for _ in range(20):
        sim.send("1", readings=1, size=9000)
    kept = sim.collect("1")[0]
    for node in sim.members:
        as_format_1(sim, node)
    assert sim.from_disks("12")[1].is_complete
    sim.start("12")
    sim.world.run_for(120)
    found, report = sim.collect("1")
    assert (found, report.is_complete, sim.margin().can_lose) == (kept, True, 0)


def test_a_description_does_not_grow_with_the_generations(monkeypatch):
    sim, costs = Sim(grid(3, 1), any=2), []
    for count in (3, 297):
        for _ in range(count):
            sim.send(readings=1)
        reads = []
        with monkeypatch.context() as patch:
            for disk in (machine.disk for machine in sim.machines.values()):
                patch.setattr(
                    disk, "get", lambda key, got=disk.get, to=reads: to.append(key) or got(key)
                )
            assert sim.margin().can_lose == 1
        costs.append((len(reads), len(encode(sim.call("2", Describe(), Description).holdings))))
    (few_reads, few_bytes), (many_reads, many_bytes) = costs
    assert many_reads == few_reads
    assert many_bytes < 1.3 * few_bytes


@pytest.mark.parametrize("packets", [2, 15, 16, 17, 40])
def test_slices_that_were_not_yet_entered_on_disk_count_after_a_power_cut(packets):
    sim = Sim(grid(3, 1), any=2, sources=["1", "2"], epoch_s=0.1)
    sim.send("2", readings=1)
    sim.send("2", readings=1)
    for _ in range(packets):
        sim.send("1", readings=1)
    sim.stop("123")
    assert not any(each - on_disk(sim, "3")[s] for s, each in claimed(sim, "3").items())
    sim.start("3")
    assert claimed(sim, "3") == on_disk(sim, "3")


def test_a_node_that_lists_no_packets_still_notices_a_namesake():
    sim = Sim(grid(2, 1), scheme="dec-unicast", any=1, sources=["1"], compact_after_s=0)
    sim.send()
    node, (name,) = sim.machines["2"].node, sim.blocks("2")[0].packets
    node.scheme.shelf.on_offered.notify([replace(name, digest=name.digest ^ 1)])
    (holding,) = node.placement.holdings().series
    assert (holding.forms, holding.contested.bounds) == ({}, (0, 1))
