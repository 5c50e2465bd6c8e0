import asyncio
from random import Random
from statistics import fmean, pvariance

import pytest

from anyk.collector.average import ask_average, make_question
from anyk.common.config.settings import Tuning
from anyk.common.data.samples import Samples
from anyk.common.errors import InputError
from anyk.common.impairments import Impairments, LinkModel
from anyk.common.net.rpc import RefusedError
from anyk.common.wire.requests import Append, Description, Impair, Seal, Stored
from anyk.deploy.layout.topology import Topology, grid, random_geometric
from anyk.lab.chaos.checkers.gossip import GossipChecker
from anyk.node.protocol.gossip.mass import NO_MASS
from anyk.node.protocol.gossip.runs import MOST_RUNS
from support.simulated import Sim

METHODS = ["standard", "geographic", "path", "box"]
BAD_LINKS = LinkModel(delay_s=0.02, jitter_s=0.05, loss=0.2, duplication=0.2)


def sense(sim, node, *data, topics=()):
    order = Append(sim.rng.getrandbits(60), 0, Samples(list(data), [], list(topics)))
    sim.call(node, order, Stored)


def mesh_with_values(topology, links=None, **choices):
    sim = Sim(topology, links=links, **{"epoch_s": 1e6, **choices})
    values = {node: sim.rng.uniform(0, 1) for node in sim.sources}
    for node, value in values.items():
        sense(sim, node, b"0", repr(value).encode())
    return sim, values


def asking(sim, via="1", field=1, **choices):
    return ask_average(sim, via, make_question(sim, field, **{"timeout_s": 3600, **choices}))


def average(sim, *arguments, **choices):
    return sim.run(asking(sim, *arguments, **choices))


async def checked(sim, work):
    """With the conservation of mass checked all the while."""
    watcher = GossipChecker(sim, Random(1))
    checking = asyncio.ensure_future(watcher.keep_checking())
    result = await work
    assert not checking.done(), checking.result()
    checking.cancel()
    assert watcher.checks > 10
    return result


@pytest.mark.parametrize("method", METHODS)
def test_overlapping_runs_over_bad_links_reach_the_true_mean(method):
    sim, values = mesh_with_values(random_geometric(20, None, 1), BAD_LINKS)

    async def two_at_once():
        return await asyncio.gather(*(asking(sim, via, method=method) for via in ("1", "2")))

    for result in sim.run(checked(sim, two_at_once())):
        assert (result.converged, result.runs, result.count) == (True, 1, 20)
        assert abs(result.mean - fmean(values.values())) <= result.error < 1e-6
        assert result.variance == pytest.approx(pvariance(values.values()), abs=1e-5)
        assert (result.min, result.max) == (min(values.values()), max(values.values()))
    assert sim.total("segments_resent") > 100


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("after_s", [0.1, 2])
def test_after_30_percent_die_it_reaches_the_survivors_mean(method, after_s):
    sim, values = mesh_with_values(random_geometric(20, 0.5, 2), BAD_LINKS)
    victims = [str(number) for number in range(15, 21)]

    async def with_deaths():
        asyncio.get_running_loop().call_later(after_s, sim.wipe, victims)
        return await asking(sim, method=method)

    result = sim.run(with_deaths())
    assert (result.converged, result.count, result.nodes) == (True, 14, 14)
    assert result.mean == pytest.approx(fmean(values[n] for n in sim.others(victims)), abs=1e-6)


def test_a_run_whose_mass_has_all_gone_starts_afresh():
    sim, values = mesh_with_values(grid(3, 1), LinkModel(delay_s=0.2))

    def lose_all():
        for machine in sim.machines.values():
            for run in machine.node.aggregation.runs.active.values():
                run.exchanges.stop()
                run.exchanges.mass = NO_MASS

    async def with_the_loss():
        for at in (1.5, 2.5):
            asyncio.get_running_loop().call_later(at, lose_all)
        return await asking(sim)

    result = sim.run(with_the_loss())
    assert (result.converged, result.runs) == (True, 2)
    assert result.mean == pytest.approx(fmean(values.values()), abs=1e-6)


def test_mass_under_way_on_a_link_that_breaks_is_taken_back():
    sim, values = mesh_with_values(grid(2, 2), LinkModel(delay_s=0.2), compact_after_s=0)

    def cut(*neighbors):
        sim.machines["2"].node.obey(Impair(Impairments(cut=list(neighbors))))

    async def with_a_break():
        loop = asyncio.get_running_loop()
        loop.call_later(1.5, cut, "1")
        loop.call_later(13.3, cut)
        return await asking(sim)

    result = sim.run(checked(sim, with_a_break()))
    assert sim.total("gossip_mass_reclaimed")
    assert (result.converged, result.runs) == (True, 1)
    assert result.mean == pytest.approx(fmean(values.values()), abs=1e-6)


def test_a_node_that_restarts_in_mid_run_is_not_counted_twice():
    sim, values = mesh_with_values(grid(4, 3))

    def restart():
        sim.machines["6"].cut_power()
        sim.machines["6"].boot()

    async def with_a_restart():
        asyncio.get_running_loop().call_later(0.5, restart)
        return await asking(sim)

    result = sim.run(with_a_restart())
    assert (result.count, result.runs) == (12, 2)
    assert result.mean == pytest.approx(fmean(values.values()), abs=1e-6)


def test_one_side_of_a_narrow_bridge_does_not_speak_for_both():
    halves = [[str(n) for n in range(start, start + 8)] for start in (1, 9)]
    links = [(a, b) for half in halves for a in half for b in half] + [("8", "9")]
    sim, values = mesh_with_values(Topology.of(dict.fromkeys(halves[0] + halves[1]), links))
    hasty = average(sim, timeout_s=1)
    assert (hasty.converged, hasty.method) == (False, "standard")
    assert hasty.error > 1e-3
    assert abs(hasty.mean - fmean(values.values())) <= hasty.error
    assert average(sim).mean == pytest.approx(fmean(values.values()), abs=1e-6)
    with pytest.raises(RefusedError, match="needs positions"):
        average(sim, method="path")


def test_what_is_no_number_is_left_out_and_counted():
    sim = Sim(grid(4, 2), sources=list("1234567"))
    for node, data in zip(
        "123456", (b"a;1,5", b"b 2.5", b"c,nan", b"\xff", b"d,1e200", b"e,5"), strict=True
    ):
        sense(sim, node, data)
    result = average(sim, "8", 2)
    assert (result.count, result.left_out, result.nodes) == (3, 4, 8)
    assert result.sum == pytest.approx(9, abs=1e-4)
    nothing = average(sim, "8", "celsius")
    assert (nothing.mean, nothing.count, nothing.left_out) == (None, 0, 7)


def test_a_small_variance_of_large_values_survives():
    sim = Sim(grid(3, 1))
    for node in "123":
        sense(sim, node, b"179999999" + node.encode())
    assert average(sim).variance == pytest.approx(2 / 3, rel=1e-3)


def test_weighted_sums():
    sim, values = mesh_with_values(grid(3, 3))
    weights = [{"1": 2, "9": -0.5}, dict.fromkeys(values, 1)]
    expected = 2 * values["1"] - 0.5 * values["9"], sum(values.values())
    assert average(sim, weights=weights).projections == pytest.approx(expected, abs=1e-4)
    for bad in ({"10": 1}, {"1": float("nan")}, {"1": 1e31}):
        with pytest.raises(InputError):
            average(sim, weights=[bad])


def test_it_follows_the_latest_reading_of_a_topic_across_restarts():
    sim = Sim(grid(1, 1))
    sense(sim, "1", b"1", b"40", b"2", topics=["s/1/t", "s/1/h", "s/1/t"])
    sim.call("1", Seal(), Description)
    sim.until(lambda: not sim.source("1").readings_pending)
    sense(sim, "1", b"41", topics=["s/1/h"])
    for _ in range(2):
        means = [average(sim, topic=topic).mean for topic in (None, "s/+/t", "s/#", "s/1")]
        assert means == [41, 2, 41, None]
        sim.machines["1"].cut_power()
        sim.machines["1"].boot()


def test_more_questions_than_there_is_room_for_wait_their_turn():
    sim, values = mesh_with_values(grid(2, 2))

    async def many():
        return await asyncio.gather(*(asking(sim, str(n % 4 + 1)) for n in range(MOST_RUNS + 8)))

    means = [result.mean for result in sim.run(many())]
    assert means == pytest.approx([fmean(values.values())] * len(means), abs=1e-6)


@pytest.mark.parametrize("asker_dies", [False, True])
def test_afterwards_the_mesh_is_quiet(asker_dies):
    sim, _ = mesh_with_values(grid(3, 3), tuning=Tuning(heals=False))
    if asker_dies:
        with pytest.raises(TimeoutError):
            sim.run(asyncio.wait_for(asking(sim, timeout_s=5), 0.3))
        sim.wipe(["1"])
    else:
        average(sim)
    sim.world.run_for(40 if asker_dies else 1)
    before = sim.total("messages_received")
    sim.world.run_for(600)
    assert sim.total("messages_received") == before


def test_a_node_that_has_just_started_links_before_it_answers():
    sim, values = mesh_with_values(grid(3, 2), LinkModel(delay_s=0.2))
    sim.machines["1"].cut_power()
    sim.machines["1"].boot()
    found = average(sim)
    assert (found.nodes, found.mean) == (6, pytest.approx(fmean(values.values()), abs=1e-5))
