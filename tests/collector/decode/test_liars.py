from contextlib import closing
from functools import partial
from itertools import product

import pytest
from msgspec.structs import replace

from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_into
from anyk.common.data.packets import PacketId, segment_version
from anyk.common.storage.records import ROWS
from anyk.deploy.layout.topology import grid
from support.simulated import Sim


def noise(block, rng):
    return replace(block, payloads=[rng.randbytes(len(row)) for row in block.payloads])


def one_bit(block, rng):
    """The same bit on every liar, so that their errors coincide."""
    first, *rest = block.payloads
    at = min(99, len(first) // 2)
    return replace(block, payloads=[first[:at] + bytes([first[at] ^ 1]) + first[at + 1 :], *rest])


def coefficients(block, rng):
    if block.slicing:
        return replace(block, slicing=replace(block.slicing, seed=rng.getrandbits(60)))
    return replace(block, coefficients=[rng.randbytes(len(row)) for row in block.coefficients])


def invention(block, rng):
    fake = PacketId("1", rng.getrandbits(30), 0, 0)
    terms = [row + rng.randbytes(block.symbol_bytes) for row in block.coefficients]
    return replace(noise(block, rng), packets=[*block.packets, fake], coefficients=terms)


def lying(sim, liars, lie):
    for node in liars:
        disk = sim.machines[node].disk
        for key, block in list(ROWS.items(disk, None)):
            ROWS.put(disk, key, lie(block, sim.rng))
        disk.sync()


SCHEMES = pytest.mark.parametrize("scheme", ["slices", "dec"])


@pytest.mark.parametrize(
    ("scheme", "lie"),
    [*product(["slices", "dec"], [noise, one_bit, coefficients]), ("dec", invention)],
)
@pytest.mark.parametrize(("count", "field"), [(6, "gf65536"), (18, "gf65536"), (18, "gf256")])
@pytest.mark.parametrize("liars_first", [True, False])
def test_three_liars_among_m_plus_6_are_named_and_overruled(scheme, lie, count, field, liars_first):
    sim = Sim(grid(6, 3), scheme=scheme, any=6, source_count=count, field=field)
    sim.send()
    sim.send()
    nodes = sim.rng.sample(list(sim.members), 12)
    lying(sim, liars := nodes[:3] if liars_first else nodes[-3:], lie)
    found, report = sim.from_disks(nodes)
    assert (found, report.liars) == (sim.sent, dict.fromkeys(liars, 2))
    assert report.is_complete


@SCHEMES
def test_a_collector_asks_further_nodes_until_it_can_tell(scheme, tmp_path):
    sim = Sim(grid(4, 3), scheme=scheme, any=4)
    sim.send()
    lying(sim, "12", noise)
    found, report = sim.collect("1")
    assert (found, set(report.liars), report.is_complete) == (sim.sent, set("12"), True)
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        report = sim.run(collect_into(archive, sim, Origin(["1"])))
    assert (report.readings, report.is_complete) == (sim.sent.total(), True)
    assert sorted(report.problems) == [f"node {n} gave false rows of generation 1" for n in "12"]


@SCHEMES
def test_with_too_few_spare_rows_nobody_is_blamed(scheme):
    sim = Sim(grid(4, 3), scheme=scheme, any=4, compact_after_s=0)
    sim.send()
    lying(sim, "12", noise)
    found, report = sim.from_disks("12345")
    assert (found, report.liars, report.is_complete) == ({}, {}, False)


@SCHEMES
def test_an_invented_version_hides_nothing(scheme):
    sim = Sim(grid(4, 3), scheme=scheme, any=4)
    sim.send()
    lying(sim, "1", lambda b, _: replace(b, packets=[replace(p, version=1) for p in b.packets]))
    assert sim.collect("1")[0] == sim.sent


def test_the_only_honest_holder_of_a_packet_is_not_blamed_with_the_liar():
    sim = Sim(grid(4, 3), scheme="dec", any=8, sources=list("12345678"), lost_after_s=1e6)
    sim.send("2345678")
    sim.stop(sim.others("125"))
    sim.send("1", wait=False)
    sim.until(lambda: len(sim.blocks("5")[0].packets) == len(sim.blocks("2")[0].packets) == 8)
    sim.world.run_for(1)
    lying(sim, "2", noise)
    found, report = sim.from_disks(sim.others(["1"]))
    assert (found, set(report.liars)) == (sim.sent, {"2"})


def test_an_invented_segment_hides_nothing():
    sim = Sim(grid(4, 3), any=4, sources=["11", "12"])
    sim.send()
    as_segment = partial(replace, version=segment_version(2, 1))
    lying(sim, "1", lambda block, _: replace(block, packets=list(map(as_segment, block.packets))))
    assert sim.collect("1")[0] == sim.sent
