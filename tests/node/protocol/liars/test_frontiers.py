"""A member lies about how far sources have come, and about what has been let go."""

import pytest

from anyk.common import limits
from anyk.common.config.settings import Tuning
from anyk.common.data.ranges import Ranges
from anyk.common.wire.audits import Charge
from anyk.common.wire.requests import Fetch
from anyk.deploy.layout.topology import grid
from anyk.node.protocol.membership.generations import Newest
from anyk.node.protocol.placement.frontiers import Frontier, Frontiers
from support.compacting import Compacting
from support.false_words import charges, revoke, say
from support.simulated import Sim

HONEST, MANY = "12345", 10**6


def mesh(**choices):
    """Node 6 lies. Its neighbours are 3 and 5."""
    usual = {"any": 2, "lost_after_s": 1, "sources": ["1", "5"], "repair_after_s": 60}
    sim = Sim(grid(3, 2), **usual | choices)
    sim.world.run_for(10)
    sim.send()
    return sim


def claim(sim, known, released=0, expired=0, contested=0, source="1"):
    series = source, sim.source(source).incarnation
    frontier = Frontier(*series, known, released, expired, Ranges.between(0, contested))
    say(sim, "6", Frontiers([frontier], 1e9))
    return series


def holdings(sim, node):
    return sim.machines[node].node.placement.account.by_series


def assert_sound(sim):
    found, report = sim.collect("1", all_nodes=True)
    assert (found, report.is_complete, sim.problems()) == (sim.sent, True, [])


def test_a_count_that_no_source_could_have_reached_is_ignored():
    sim = mesh()
    series = claim(sim, limits.PACKETS_IN_SERIES, contested=2**62, source="5")
    assert (holdings(sim, "3")[series].known, holdings(sim, "3")[series].contested) == (1, Ranges())
    assert sim.total("restores_noticed") == 0
    assert charges(sim) == {("6", Charge.RANGE)}


def test_invented_series_leave_room_for_real_ones():
    sim = mesh()
    say(sim, "6", Frontiers([Frontier("x", n, 1, 0, 0) for n in range(limits.SERIES)], None))
    sim.world.run_for(5)
    sim.renew("1")
    sim.send()
    assert max(len(holdings(sim, node)) for node in HONEST) < 300
    assert holdings(sim, "3")["1", sim.source("1").incarnation].levels[0] == Ranges((0, 1))


def test_one_source_s_incarnations_leave_room_for_other_sources():
    account = mesh().machines["3"].node.placement.account
    for incarnation in range(limits.INCARNATIONS + 10):
        account.settle(("6", incarnation), 1, Ranges((0, 1)), 0)
    assert len(account.by_series) == 2 + limits.INCARNATIONS


@pytest.mark.parametrize("is_cut_off", [False, True])
def test_one_neighbour_s_word_expires_nothing(is_cut_off):
    sim = mesh(tuning=Tuning(keep_for_s=1000))
    sim.stop("2" * is_cut_off)
    sim.retune("3" if is_cut_off else HONEST)
    sim.world.run_for(20)
    series = claim(sim, MANY, MANY, MANY)
    sim.start(HONEST)
    claim(sim, MANY, MANY, MANY)
    sim.world.run_for(200)
    assert {holdings(sim, node)[series].expired for node in HONEST} == {0}
    assert sim.from_disks("34")[0] == sim.sent


def test_two_neighbours_expire_rows_where_the_clock_stood_still():
    sim = mesh(tuning=Tuning(keep_for_s=200))
    sim.stop("1")
    sim.world.run_for(230)
    sim.machines["1"].wall_start_s -= 230
    sim.start("1")
    sim.until(lambda: not sim.blocks("1"), patience_s=5)


def test_a_helper_cannot_pass_rows_off_as_old():
    sim = mesh(any=1, tuning=Tuning(keep_for_s=1000))
    for liar in "26":
        with pytest.MonkeyPatch.context() as patch:
            retention = sim.machines[liar].node.scheme.shelf.retention
            patch.setattr(retention, "told_age_s", lambda _: 1e6)
            assert sim.machines[liar].node.answer(Fetch((1, 0), None)).ages_s == {1: 1e6}
            sim.renew("3")
            sim.world.run_for(100)
        assert sim.from_disks("3")[0] == sim.sent


def test_a_claim_that_all_is_evicted_stops_no_repair():
    sim = mesh(tuning=Tuning(when_full="evict", catch_up_bytes=0))
    sim.machines["1"].node._source._journal.progress.forks = 99
    claim(sim, MANY, MANY)
    sim.world.run_for(200)
    sim.stop("3")
    sim.send()
    sim.start("3")
    sim.world.run_for(200)
    assert sim.from_disks("34")[0] == sim.sent


def test_a_helper_that_claims_to_have_evicted_everything_stops_no_repair():
    sim = mesh()
    sim.send()
    rows = sim.machines["6"].node.scheme.shelf
    rows.retention._state.evicted_through = 2**62
    rows.prune([1, 2], lambda _: None)
    sim.renew("3")
    sim.world.run_for(60)
    assert sim.from_disks("34")[0] == sim.sent
    assert sim.machines["3"].node.describe().evicted_through == 0


def test_a_source_is_not_made_to_fork_without_end():
    sim = mesh()
    for _ in range(30):
        claim(sim, MANY, source="5")
        assert not sim.send("5")
        sim.retune("5")
    assert sim.total("restores_noticed") < 15
    assert sim.collect("1")[0] == sim.sent


@pytest.mark.parametrize("scheme", ["slices", "dec", "ltcds1"])
def test_what_a_revoked_member_said_is_forgotten(scheme):
    sim = mesh(scheme=scheme, tuning=Tuning(when_full="evict"))
    series = claim(sim, MANY, MANY // 2, contested=MANY)
    say(sim, "6", Frontiers([Frontier("x", 1, 5, 0, 0)], None))
    sim.world.run_for(200)
    assert not sim.collect("1")[1].is_complete
    # Node 4 is away, and comes back with the lies.
    sim.stop("4")
    revoke(sim, "6", via="1")
    sim.start("4")
    sim.world.run_for(200)
    for node in HONEST:
        holding = holdings(sim, node)[series]
        assert (holding.known, holding.released, holding.contested.stop <= 1) == (1, 0, True)
        assert len(holdings(sim, node)) == 2
    assert not sim.send()
    assert_sound(sim)


def test_compaction_goes_on_once_a_member_that_contested_everything_is_revoked():
    sim = Compacting()
    sim.trickle(2)
    sim.machines["1"].node._source._journal.progress.forks = 99
    claim(sim, MANY, contested=MANY)
    sim.world.run_for(5)
    revoke(sim, "6", via="1")
    sim.trickle(4)
    sim.world.run_for(400)
    assert {n.sequence for n in sim.names("3") if n.source == "1" and not n.level} == {0, 1}


def test_a_past_that_a_revoked_member_invented_is_not_waited_for():
    sim = Sim(grid(3, 2), any=2, sources=["1"], lost_after_s=1)
    say(sim, "6", Newest(1000))
    sim.send()
    sim.world.run_for(60)
    assert sim.problems()
    revoke(sim, "6", via="1")
    for node in HONEST:
        sim.machines[node].node.neighborhood.shun({"6"})
    sim.world.run_for(60)
    assert_sound(sim)
