from contextlib import closing

import pytest

from anyk.client import losses
from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_into
from anyk.common.config.settings import Tuning
from anyk.common.data.ranges import Ranges
from anyk.common.keys import Identity
from anyk.common.net.rpc import RefusedError
from anyk.common.storage.holdings import Loss, WriteOff
from anyk.common.wire.requests import Accept, Done
from anyk.deploy.layout.topology import grid
from support.simulated import Sim


@pytest.fixture
def archive_of(tmp_path):
    def fill(sim):
        with closing(Archive(tmp_path / "archive", sim)) as archive:
            return sim.run(collect_into(archive, sim, Origin(["1"], all_nodes=True)))

    def restore(sim):
        with closing(Archive(tmp_path / "archive", sim, only_reads=True)) as archive:
            return sim.run(losses.restore(sim, archive, sim.rng))

    fill.restore = restore
    return fill


def after_a_real_loss(before=lambda sim: None, **choices):
    """The sources lose their cards, and with them their own copies."""
    sim = Sim(grid(3, 2), any=3, sources=list("236"), **choices)
    for _ in range(3):
        sim.send()
    before(sim)
    sim.renew("2356")
    sim.world.run_for(120)
    return sim


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])
def test_a_write_off_is_listed_and_health_returns(scheme, archive_of):
    sim = after_a_real_loss(scheme=scheme)
    assert sim.problems()
    assert not sim.collect("1")[1].is_complete
    assert "`anyk write-off`" in sim.margin().remedy
    assert sim.write_off()
    lost, _ = sim.sent.copy(), sim.send()
    # A node that was not there hears of it too.
    sim.renew("6")
    sim.world.run_for(120)
    found, report = sim.collect("6")
    assert (found, report.is_complete) == (sim.sent - lost, True)
    assert report.as_json()["sources"]["2"]["written_off"][0]["packets"] == [(0, 2)]
    assert (sim.problems(), sim.margin().can_lose) == ([], 3)
    assert archive_of(sim).is_complete
    assert not sim.write_off()


def test_a_write_off_excuses_no_later_loss():
    sim = after_a_real_loss()
    sim.write_off()
    sim.send()
    sim.renew("2356")
    sim.world.run_for(120)
    (missing,) = sim.collect("1")[1].as_json()["sources"]["2"]["missing"]
    assert missing["packets"] == [(0, 0)]
    assert sim.margin().can_lose < 0


def test_readings_that_were_written_off_return_with_their_holders():
    sim = Sim(grid(3, 2), any=3)
    sim.send()
    sim.stop("36")
    sim.renew("245")
    sim.world.run_for(60)
    assert sim.write_off()
    sim.start("36")
    sim.until(lambda: not sim.sent - sim.from_disks("245")[0], step_s=10)
    found, report = sim.collect("1")
    assert (found, report.sources_written_off) == (sim.sent, [])


def test_only_the_operator_can_write_off():
    sim = Sim(grid(2, 1))
    forged = WriteOff.issue(Identity(bytes(32)), 0, 9, (Loss("1", 1, Ranges.of([0]), Ranges()),))
    with pytest.raises(RefusedError, match="lacks the operator's signature"):
        sim.call("1", Accept(forged), Done)


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])
def test_a_restore_makes_any_m_nodes_whole_again(scheme, archive_of):
    sim = after_a_real_loss(archive_of, scheme=scheme)
    assert archive_of.restore(sim) == losses.Restored(packets=9)
    for nodes in ("235", "356", "124"):
        assert sim.from_disks(nodes)[0] == sim.sent
    assert (sim.problems(), sim.margin().can_lose) == ([], 3)
    assert sim.collect("1")[1].is_complete
    assert archive_of.restore(sim).packets == 0


@pytest.mark.parametrize("scheme", ["replicate", "ltcds1", "growth"])
def test_a_restore_works_under_the_other_schemes(scheme, archive_of):
    sim = Sim(grid(2, 2), scheme=scheme, any=2)
    sim.send()
    archive_of(sim)
    sim.renew(sim.members)
    assert archive_of.restore(sim).packets == 4
    sim.wipe("4")
    assert sim.collect("1")[0] == sim.sent


def test_a_restore_does_not_undo_an_expiry_and_names_a_full_node(archive_of):
    sim = Sim(grid(3, 1), any=2, tuning=Tuning(keep_for_s=100))
    sim.send()
    expired = sim.sent.copy()
    sim.world.run_for(80)
    for _ in range(10):
        sim.send("1", readings=1, size=18_000)
    archive_of(sim)
    sim.world.run_for(30)
    sim.wipe("3")
    sim.retune("3", store_bytes=64 * 1024)
    assert "the store is full" in archive_of.restore(sim).troubles["3"]
    assert sim.collect("1")[0] == sim.sent - expired


def restored_after_a_total_loss(archive_of):
    """Generations are numbered anew, so the first few hold both old and fresh readings."""
    sim = Sim(grid(2, 2), any=2, tuning=Tuning(when_full="evict", store_bytes=256 * 1024))
    for _ in range(25):
        sim.send("1", readings=1, size=8000)
    archive_of(sim)
    old = sim.sent.copy()
    sim.renew(sim.members)
    for _ in range(3):
        sim.send("2")
    fresh = sim.sent - old
    assert archive_of.restore(sim).packets == 25
    return sim, old, fresh


def test_restored_rows_are_evicted_before_fresh_ones(archive_of):
    sim, old, fresh = restored_after_a_total_loss(archive_of)
    while list(old)[-6] in (found := sim.collect("1")[0]):
        sim.send("1", readings=1, size=24_000)
    assert not fresh - found


def test_restored_rows_do_not_expire_for_being_first_to_be_evicted(archive_of):
    sim, _, _ = restored_after_a_total_loss(archive_of)
    sim.wipe("4")
    sim.retune("34", keep_for_s=1000)
    sim.world.run_for(300)
    assert sim.from_disks("34")[0] == sim.sent
