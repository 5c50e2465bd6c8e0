import pytest

from anyk.common.config.settings import Tuning
from anyk.common.wire.requests import Describe, Description
from anyk.deploy.layout.topology import grid
from support.simulated import Sim

STORE_BYTES = 50 * 2**20


def days(sim):
    return sim.call("2", Describe(), Description).days_until_full


def grow(sim, hours):
    """Returns node 2's growth in bytes a day."""
    before = sim.machines["2"].disk.used_bytes
    for _ in range(4 * hours):
        sim.send("1", readings=1, size=20_000, wait=False)
        sim.world.run_for(900)
    return (sim.machines["2"].disk.used_bytes - before) * 24 / hours


@pytest.fixture
def sim():
    return Sim(grid(2, 1), any=2, tuning=Tuning(store_bytes=STORE_BYTES))


def test_it_follows_the_growth_and_the_room_that_is_left(sim):
    assert days(sim) is None
    per_day, disk = grow(sim, 6), sim.machines["2"].disk
    assert days(sim) == pytest.approx((STORE_BYTES - disk.used_bytes) / per_day, rel=0.1)
    disk.capacity_bytes = disk.used_bytes + per_day
    assert days(sim) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("jump_s", [0, -1e9, 1e9])
def test_it_outlasts_a_restart_whatever_the_clock_says(sim, jump_s):
    grow(sim, 6)
    before = days(sim)
    sim.stop("2")
    sim.machines["2"].wall_start_s += jump_s
    sim.start("2")
    # With a wrong clock, the time since the last hourly sample is lost.
    assert (0.9 if jump_s else 0.999) * before <= days(sim) <= 1.001 * before
