from collections import Counter
from contextlib import closing
from itertools import pairwise
from random import Random

import pytest

from anyk.client.update import update_readings
from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_into
from anyk.common.errors import AnykError, DamagedError, InputError
from anyk.common.impairments import LinkModel
from anyk.common.wire.requests import Replace, Replaced
from anyk.deploy.layout.topology import grid
from anyk.lab.chaos.checkers.basic import Rows
from anyk.node.protocol.spread.updates import KEPT_VERSIONS, apply_patch, make_patch
from support.simulated import Sim


def mesh(scheme="ltcds1", **choices):
    sim = Sim(grid(4, 4), scheme=scheme, sources=["1", "2", "3"], **choices)
    sim.world.observers.append(Rows(sim.world))
    assert not sim.send()
    return sim


def update(sim, first, *data, wait=True):
    sim.run(update_readings(sim, "1", first, data, wait=wait))


def of_source(sim):
    return [data for source, data in sim.sent if source == "1"]


def with_changes(sim, changes):
    new = [changes.get(index, data) for index, data in enumerate(of_source(sim))]
    return Counter([each for each in sim.sent if each[0] != "1"] + [("1", data) for data in new])


def versions(sim, nodes=None):
    rows = (row for node in nodes or sim.others(["1"]) for row in sim.blocks(node))
    return {name.version for row in rows for name in row.packets if name.source == "1"}


@pytest.mark.parametrize("scheme", ["ltcds1", "ltcds2"])
def test_an_update_changes_rows_in_place_and_outlives_the_source(scheme):
    sim = mesh(scheme, options={"walk": 8})
    rows = [len(sim.blocks(node)) for node in sim.others(["1"])]
    update(sim, 1, b"longer " * 40)
    assert versions(sim) == {1}
    assert [len(sim.blocks(node)) for node in sim.others(["1"])] == rows
    assert sim.from_disks(sim.others(sim.sources))[0] == with_changes(sim, {1: b"longer " * 40})


def test_an_update_finds_its_packets_among_many():
    sim = mesh()
    for source in "1211211":
        assert not sim.send([source])
    update(sim, 5, *b"a b c d e".split())
    update(sim, 17, b"last")
    changes = dict(enumerate(b"a b c d e".split(), 5)) | {17: b"last"}
    found, report = sim.collect("16")
    assert found == with_changes(sim, changes)
    assert report.is_complete


def test_a_repeated_or_late_request_changes_nothing():
    sim = mesh()
    update(sim, 0, b"first")
    update(sim, 0, b"first")
    update(sim, 0, b"second")
    assert sim.call("1", Replace(0, [b"first"], 0), Replaced) == Replaced(0, 2)
    assert sim.collect("16")[0] == with_changes(sim, {0: b"second"})


@pytest.mark.parametrize("seed", range(4))
def test_patches_in_any_order_and_number_never_give_a_wrong_value(seed):
    sim, rng = mesh(seed=seed), Random(seed)
    away = rng.sample(sim.others(sim.sources), 6)
    stale = {node: sim.machines[node].disk for node in away}
    sim.wipe(away)
    for node in away:
        sim.machines[node].boot()
    for text in (b"one", b"two", b"three"):
        update(sim, 0, text)
    source = sim.machines["1"].node
    own = source.scheme.shelf.own(1)
    patches = [make_patch(source.host, old, new) for old, new in pairwise(own)]
    for node, disk in stale.items():
        machine = sim.machines[node]
        machine.cut_power()
        machine.disk = disk
        machine.boot()
        sim.world.run_for(0.1)
        for patch in rng.choices(patches, k=4):
            apply_patch(machine.node.host, machine.node.scheme.shelf, patch)
    sim.world.run_for(5)
    assert len(versions(sim)) > 1
    values = [of_source(sim)[0], b"one", b"two", b"three"]
    for _ in range(60):
        nodes = rng.sample(sim.others(["1"]), rng.randint(1, 9))
        names = [name for node in nodes for row in sim.blocks(node) for name in row.packets]
        newest = max((name.version for name in names if name.source == "1"), default=0)
        found, report = sim.from_disks(nodes)
        expected = with_changes(sim, {0: values[newest]})
        # What only one node names may be invented, so the value before it stands in for it.
        namers = Counter(v for node in nodes for v in versions(sim, [node]))
        agreed = max((v for v, count in namers.items() if count > 1), default=0)
        assert any(not found - with_changes(sim, {0: v}) for v in values[agreed : newest + 1])
        assert found == expected or not report.is_complete


def test_an_update_ends_although_its_source_restarts_half_way():
    sim = mesh(links=LinkModel(0.02), options={"walk": 8})
    update(sim, 2, b"new", wait=False)
    sim.until(lambda: versions(sim) == {0, 1}, step_s=0.01)
    sim.machines["1"].cut_power()
    sim.machines["1"].boot()
    sim.until(lambda: not sim.source("1").readings_pending)
    assert versions(sim) == {1}


def test_a_forged_patch_is_refused():
    sim = mesh()
    holder = next(n for n in sim.others(sim.sources) if "'1'" in str(sim.blocks(n)[:1]))
    row_store, forger = sim.machines[holder].node.scheme.shelf, sim.machines["2"].node
    (old,), (other,) = sim.machines["1"].node.scheme.shelf.own(1), forger.scheme.shelf.own(1)
    with pytest.raises(DamagedError):
        apply_patch(sim.machines[holder].node.host, row_store, make_patch(forger.host, old, other))


def test_an_archive_delivers_only_the_changed_reading_again(tmp_path):
    sim = mesh()
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        sim.run(collect_into(archive, sim, Origin(["16"])))
        last = archive.last_reading
        update(sim, 1, b"new")
        report = sim.run(collect_into(archive, sim, Origin(["16"])))
        assert [each.data for _, batch in archive.batches(last) for each in batch] == [b"new"]
        kept = Counter((r.source, r.data) for _, batch in archive.batches() for r in batch)
    assert kept == with_changes(sim, {1: b"new"})
    assert (report.readings, report.packets, report.is_complete) == (9, 3, True)


def test_a_source_keeps_a_bounded_number_of_versions():
    sim = Sim(grid(2, 1), scheme="ltcds1", sources=["1"])
    assert not sim.send()
    for number in range(KEPT_VERSIONS + 3):
        update(sim, 0, b"%d" % number)
    assert len(sim.machines["1"].node.scheme.shelf.own(1)) == KEPT_VERSIONS


def test_what_cannot_be_updated(rng):
    sim = mesh(packet_bytes=4096)
    with pytest.raises(InputError, match="has 3 readings"):
        update(sim, 2, b"a", b"b")
    with pytest.raises(AnykError, match=r"overfill .* 0 of the 3"):
        update(sim, 0, *(rng.randbytes(2000) for _ in range(3)))
    assert sim.collect("16")[0] == sim.sent
    with pytest.raises(InputError, match="scheme slices does not update"):
        update(Sim(grid(2, 1)), 0, b"a")
