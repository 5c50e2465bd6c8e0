from dataclasses import replace
from random import Random

import pytest

from anyk.collector.decode.quorum_collector import QuorumCollector
from anyk.collector.decode.report import Report
from anyk.collector.files import margins
from anyk.common.data.packets import PacketId
from anyk.common.data.rows import Block
from anyk.deploy import retirement
from anyk.lab.chaos import audit
from anyk.lab.chaos.checkers.contents import determined_but_for_chance
from anyk.lab.chaos.run import run_chaos
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.runtime.clones import CloneDetector
from anyk.node.protocol.store.retention import Retention

# Each of these once found a bug.
HARD = [7, 41, 119, 198, 254, 259, 263, 277, 385, 647, 749, 786, 927, 1143, 1226]


@pytest.mark.parametrize("seed", HARD)
def test_every_promise_holds_with_one_tier(seed):
    assert run_chaos(seed, kind="service", one_tier=True)["failure"] is None


@pytest.mark.parametrize("seed", range(1, 7))
def test_every_promise_holds(seed):
    assert run_chaos(seed, kind="service")["failure"] is None


def assert_caught(promise, scheme=None, seeds=range(1, 60)):
    failures = (run_chaos(seed, scheme, kind="service", one_tier=True)["failure"] for seed in seeds)
    assert any(failure.startswith(promise) for failure in filter(None, failures))


@pytest.mark.slow
def test_it_catches_a_status_that_counts_nodes(monkeypatch):
    def count_nodes(mesh, earlier, later):
        whole = sum(each.gaps_through == 0 for each in later.values())
        return margins.Margin(whole - mesh.config.mesh.any, "", "")

    monkeypatch.setattr(margins, "readings_margin", count_nodes)
    assert_caught("can_lose is safe", "dec")


@pytest.mark.slow
def test_it_catches_a_status_that_is_merely_safe(monkeypatch):
    exact = margins.readings_margin
    monkeypatch.setattr(margins, "readings_margin", lambda *a: replace(exact(*a), can_lose=-1))
    assert_caught("can_lose is exact", "dec")


@pytest.mark.slow
def test_it_catches_a_report_that_counts_nodes(monkeypatch):
    def count_nodes(self):
        return len(self.nodes_read) >= self.nodes_needed and not self.undecoded_packets

    monkeypatch.setattr(Report, "is_complete", property(count_nodes))
    assert_caught("complete means complete", "dec", range(101, 160))


@pytest.mark.slow
def test_it_catches_readings_that_come_twice(monkeypatch):
    monkeypatch.setattr(Report, "has_any", lambda self, readings: False)
    monkeypatch.setattr(QuorumCollector, "_salvage", lambda self, reader: [])
    assert_caught("exact or absent", "dec")


@pytest.mark.slow
def test_it_catches_a_removal_without_a_handover(monkeypatch):
    async def skip(*_, **__):
        pass

    for step in ("spread_all", "hand_over", "check_can_do_without"):
        monkeypatch.setattr(retirement, step, skip)
    assert_caught("remove loses nothing", "dec")


@pytest.mark.slow
def test_it_catches_a_write_off_that_nodes_never_hear_of(monkeypatch):
    async def pretend(*_):
        return True

    monkeypatch.setattr(audit, "write_off", pretend)
    assert_caught("a write-off ends the trouble", "dec", range(12, 60))


@pytest.mark.slow
def test_it_catches_expired_rows_that_come_back(monkeypatch):
    monkeypatch.setattr(Account, "is_unwanted", lambda self, name: False)
    monkeypatch.setattr(Account, "_on_evicted", lambda self, names, _: self._on_dropped(names))
    assert_caught("expiry is final", "dec")


@pytest.mark.slow
def test_it_catches_eviction_of_the_newest(monkeypatch):
    oldest_first = Retention._oldest_first

    def newest_first(self):
        found = list(oldest_first(self))
        return iter(found if self._tuning.keep_for_s else found[::-1])

    monkeypatch.setattr(Retention, "_oldest_first", newest_first)
    assert_caught("the oldest go first", seeds=[41, 263])


@pytest.mark.parametrize("verdict", [lambda boots: False, lambda boots: len(boots) > 1])
@pytest.mark.slow
def test_it_catches_a_clone_overlooked_and_a_restart_taken_for_one(monkeypatch, verdict):
    monkeypatch.setattr(CloneDetector, "_is_doubled", lambda self, boots, now: verdict(boots))
    assert_caught("clones are named", "dec")


def test_bad_luck_is_told_from_too_few_rows():
    a, b, c = names = [PacketId(source, 1, 0, 0) for source in "abc"]

    def determined(*rows):
        blocks = [Block(1, 1, names, [bytes(row)], [b""]) for row in rows]
        return determined_but_for_chance(blocks, Random(1))

    assert determined([1, 1, 0], [2, 2, 0]) == {a, b}
    assert determined([1, 1, 0], [1, 1, 0]) == set()
    assert determined([1, 2, 3], [0, 0, 5]) == {c}
