import pytest

from anyk.common.config.settings import Tuning
from anyk.common.impairments import LinkModel
from anyk.deploy.layout.topology import grid
from anyk.node.protocol.runtime.links import Links
from support.simulated import Sim

TUNING = Tuning()


def asleep(**choices):
    sim = Sim(grid(3, 3), any=3, lost_after_s=1, **choices)
    sim.send()
    sim.world.run_for(100)
    return sim


def frames_in(sim, seconds):
    before = sim.total("frames_sent")
    sim.world.run_for(seconds)
    return sim.total("frames_sent") - before


@pytest.mark.parametrize("loss", [0, 0.1])
def test_an_idle_link_carries_a_ping_and_its_answer_in_each_probe_time(loss):
    sim = asleep(links=LinkModel(0.01, loss=loss))
    assert frames_in(sim, 20 * TUNING.probe_s) <= 12 * 20 * 2 * (1 + 3 * loss)
    assert not sim.total("links_lost")


def test_a_death_is_noticed_though_nobody_needs_the_link_and_then_costs_little():
    sim = asleep()
    sim.stop("5")
    sim.world.run_for(1.2 * TUNING.probe_s + TUNING.dead_after_s)
    assert sim.total("links_lost") == 4
    sim.world.run_for(1000)
    assert frames_in(sim, 10 * TUNING.probe_s) <= 12 * 10 * 2
    sim.start("5")
    sim.until(sim.world.is_linked, patience_s=1)


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])
@pytest.mark.parametrize("dead", ["2", "25", "2369"])
@pytest.mark.parametrize("verb", ["status", "collect", "send"])
def test_nothing_waits_long_for_neighbours_that_died_asleep(scheme, dead, verb):
    sim = asleep(scheme=scheme)
    sim.stop(dead)
    started = sim.world.now
    if verb == "status":
        assert sim.margin().can_lose == 6 - len(dead)
    elif verb == "collect":
        assert sim.collect("1")[0] == sim.sent
    else:
        assert not sim.send("1")
    # A tree may find one dead link on the way up, and the rest on the way down.
    timeouts = 2 if verb == "send" and scheme != "dec" else 1.5
    assert sim.world.now - started < timeouts * TUNING.dead_after_s


def test_a_neighbour_of_format_1_is_kept_awake(monkeypatch):
    note = Links._note_greeting

    def note_as_format_1(links, link, frame):
        note(links, link, frame)
        link.greetings[frame.my_session] = 1, 0

    monkeypatch.setattr(Links, "_note_greeting", note_as_format_1)
    sim = Sim(grid(2, 1), scheme="dec", compact_after_s=0)
    sim.world.run_for(100)
    for _ in range(30):
        before = [each.counters["frames_sent"] for each in sim.machines.values()]
        sim.world.run_for(2 * TUNING.hello_s)
        after = [each.counters["frames_sent"] for each in sim.machines.values()]
        assert all(map(int.__lt__, before, after))
