import pytest

from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.config.settings import Tuning
from anyk.common.data.ranges import Ranges
from anyk.common.data.rows import names_in
from anyk.common.impairments import LinkModel
from anyk.common.storage.pages import read_rows
from anyk.common.storage.records import CUSTODY
from anyk.deploy.layout.topology import grid
from anyk.node.protocol.spread.outbox import Outbox
from support.healing import Healing
from support.simulated import Sim

SMALL = 64 * 1024
EVICTING = {"store_bytes": SMALL, "when_full": "evict"}


def line(count):
    return Healing(topology=grid(count, 1), any=3, sources=[str(count)], compact_after_s=0)


def test_healing_does_not_pass_a_disaster_off_as_eviction():
    sim = line(6)
    sim.retune("6", **EVICTING)
    while not sim.total("generations_evicted"):
        sim.send(readings=1, size=9000)
    sim.wipe("12345")
    sim.start("5")
    sim.heal()
    sim.write_off()
    lost = [loss for each in sim.collect("6")[1].excuses.write_offs for loss in each.losses]
    assert any(0 in loss.packets for loss in lost)


def test_what_only_healed_survivors_had_and_evicted_is_not_missing():
    sim = line(5)
    sim.retune("45", **EVICTING)
    sim.send()
    sim.stop("123")
    sim.heal()
    for _ in range(15):
        assert not sim.send(readings=1, size=9000)
    sim.start("123")
    sim.heal()
    found, report = sim.collect("1", all_nodes=True)
    assert (found.total() < sim.sent.total(), report.is_complete) == (True, True)


def test_a_store_is_well_again_as_soon_as_its_disk_has_room():
    sim = Sim(grid(3, 1), any=2, sources=["1"])
    disk = sim.machines["3"].disk
    sim.send()
    disk.capacity_bytes = disk.used_bytes + 1000
    sim.send(readings=1, size=9000)
    node = sim.machines["3"].node
    assert "the store is full, and refuses data" in node.describe().problems
    disk.capacity_bytes = float("inf")
    assert "the store is full, and refuses data" not in node.describe().problems


def test_a_commit_does_not_evict_what_it_is_about_to_confirm():
    sim = Sim(grid(2, 1), any=1, sources=["1"], compact_after_s=0)
    for _ in range(3):
        sim.send(readings=1, size=25_000)
    systems = (LinearSystem([block]) for _, block in read_rows(sim.machines["1"].disk))
    packets = [each for system in systems for each in system.solve(sim.key).packets]
    sim.wipe("12")
    sim.retune("2", **EVICTING)
    rows = sim.machines["2"].node._rows
    confirmed = {each.id for each in packets if rows.fold_now(each.generation, [each])}
    assert confirmed
    assert confirmed == names_in(sim.blocks("2"))


def test_a_doubted_packet_that_spread_late_goes_only_by_retention():
    sim = Sim(grid(3, 1), any=2, sources=["1"], tuning=Tuning(keep_for_s=1000), compact_after_s=0)
    sim.send()
    node, ((name,), generation) = (
        sim.machines["3"].node,
        next((block.packets, block.generation) for block in sim.blocks("3")),
    )
    # As when a later packet got through first, and has expired.
    node.placement.account.learn(name.series, expired=name.sequence + 2)
    node.repair._anti_entropy.doubt(generation)
    sim.world.run_for(60)
    assert (name in names_in(sim.blocks("3"))) != bool(sim.total("generations_expired"))


@pytest.mark.parametrize("scheme", ["dec", "mix"])
def test_stale_hinted_handoff_ends_all_at_once(scheme):
    sim = Sim(grid(3, 1), scheme=scheme, any=2, sources=["1"], lost_after_s=1, epoch_s=1)
    sim.retune("2", keep_for_s=10_000)
    sim.stop("3")
    sim.world.run_for(1000)
    for _ in range(25):
        sim.send()
    assert sim.source("1").packets_owed
    sim.until(lambda: not sim.source("1").packets_owed, patience_s=200)


def test_a_custodian_lets_go_of_what_its_source_has_spread(monkeypatch):
    launch = Outbox._launch
    # So that only the source's own attempt succeeds.
    monkeypatch.setattr(Outbox, "_launch", lambda self: self._packets is CUSTODY or launch(self))
    sim = Sim(grid(4, 1), any=3, sources=["1"], epoch_s=600, links=LinkModel(0.05))
    sim.stop("34")
    sim.send(wait=False)
    sim.stop("1")
    sim.start("1")
    custodian = sim.machines["2"].node
    sim.until(lambda: custodian.describe().packets_in_custody)
    sim.start("34")
    sim.until(lambda: not sim.source("1").readings_pending)
    sim.until(lambda: not custodian.describe().packets_in_custody, patience_s=5)


def test_rows_age_while_their_page_waits_for_a_slow_rebuild():
    sim = Sim(grid(3, 1), any=2, sources=["1"], tuning=Tuning(when_full="evict"), compact_after_s=0)
    for _ in range(12):
        sim.send(readings=1, size=8000)
    sim.retune("3", repair_bytes_per_s=1024)
    sim.renew("3")
    sim.until(lambda: len(sim.blocks("3")) == 12, step_s=1)
    old, new = (sim.machines[node].node._rows.retention.age_s(12) for node in "23")
    assert old > 30
    assert new == pytest.approx(old, abs=2)


def test_hinted_handoff_to_random_holders_ends_when_they_expire_the_packet():
    choices = {"any": 2, "sources": ["1"], "lost_after_s": 1, "compact_after_s": 0}
    sim = Sim(grid(4, 1), scheme="dec-unicast", **choices)
    sim.retune("23", keep_for_s=100)
    sim.until(sim.world.is_linked)
    sim.stop("4")
    sim.send()
    assert sim.source("1").packets_owed
    sim.world.run_for(1000)
    assert (sim.source("1").packets_owed, sim.total("generations_expired")) == (0, 2)


def test_one_node_s_word_on_its_share_passes_no_loss_off_as_eviction():
    sim = Sim(grid(4, 1), any=3, sources=["1"], compact_after_s=0)
    sim.send()
    sim.stop("1")
    sim.renew("23")
    sim.world.run_for(60)
    (holding,) = sim.machines["4"].node.placement.account.by_series.values()
    holding.forms, holding.released, holding.dropped = {}, 1, 1
    holding.dropped_shares = {3: Ranges.between(0, 1)}
    assert sim.margin().can_lose < 0
