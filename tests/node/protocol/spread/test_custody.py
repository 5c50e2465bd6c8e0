from collections import Counter

import pytest

from anyk.common.impairments import LinkModel
from anyk.common.storage.records import OUTBOX
from anyk.deploy.layout.topology import grid
from anyk.node.protocol.spread.custody import Discharge, Entrust
from support.simulated import Sim


def sleep_and_wake(sim, wakes, awake_s, asleep_s=61.3):
    """Returns the readings of each wake."""
    taken = []
    for _ in range(wakes):
        sim.stop("1")
        sim.world.run_for(asleep_s)
        sim.machines["1"].boot()
        before = sim.sent.copy()
        sim.send("1", readings=1, wait=False)
        taken.append(sim.sent - before)
        sim.world.run_for(awake_s)
    return taken


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])
def test_a_source_that_sleeps_before_any_spread_can_end_gets_its_readings_out(scheme):
    # A wave to the far end and back takes 4 s.
    sim = Sim(grid(10, 1), scheme=scheme, any=3, epoch_s=600, links=LinkModel(0.2))
    sim.send()
    taken = sleep_and_wake(sim, wakes=12, awake_s=2)
    assert sim.source("1").readings_pending <= 2
    sim.wipe("1")
    sim.world.run_for(60)
    assert not sum(taken[:-1], Counter()) - sim.from_disks(["8", "9", "10"])[0]
    assert not sim.machines["2"].node.describe().packets_in_custody


@pytest.mark.parametrize("scheme", ["slices", "dec"])
def test_a_custodian_that_dies_costs_nothing(scheme):
    sim = Sim(grid(2, 2), scheme=scheme, any=3, epoch_s=600)
    sim.send()
    earlier = sim.sent.copy()
    sim.stop("34")
    sleep_and_wake(sim, wakes=3, awake_s=2)
    assert sim.machines["2"].node.describe().packets_in_custody
    assert sim.source("1").readings_pending == 3
    sim.renew("2")
    sim.start("34")
    sleep_and_wake(sim, wakes=3, awake_s=2)
    assert sim.source("1").first_pending_reading >= 6
    assert (sim.sent - earlier - sim.from_disks("234")[0]).total() <= 1
    # The new card needs M helpers for what came before, so the source must stay up a while.
    sim.world.run_for(20)
    assert sim.from_disks("234")[0].total() >= sim.sent.total() - 1


def test_under_the_other_schemes_a_neighbour_keeps_a_copy():
    sim = Sim(grid(3, 3), scheme="ltcds1", any=3, epoch_s=600, links=LinkModel(0.2))
    taken = sleep_and_wake(sim, wakes=5, awake_s=2.5)
    sim.wipe("1")
    assert not sum(taken[:-1], Counter()) - sim.collect("9")[0]


def test_a_packet_may_be_discharged_and_entrusted_again_while_it_is_under_way():
    sim = Sim(grid(10, 1), any=3, links=LinkModel(0.2))
    sim.send("1", wait=False)
    host = sim.machines["1"].node.host
    sim.until(lambda: OUTBOX.last_key(host.store))
    sealed = host.read(OUTBOX, OUTBOX.last_key(host.store))
    for message in Entrust(sealed.raw), Discharge([sealed.id]), Entrust(sealed.raw):
        host.send("2", message)
        sim.world.run_for(0.5)
    sim.world.run_for(30)
    assert sim.total("packets_entrusted") == 2
    assert not sim.machines["2"].node.describe().packets_in_custody
