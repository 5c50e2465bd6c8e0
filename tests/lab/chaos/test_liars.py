"""Chaos with a liar, and that its checks fail when a defence is taken away."""

import pytest

from anyk.lab.chaos.run import run_with_liar
from anyk.lab.faults.lies import LIARS
from anyk.node.protocol.audit.canvass import Canvass
from anyk.node.protocol.audit.fallback import Fallback
from anyk.node.protocol.audit.flood import Flood
from anyk.node.protocol.schemes.slices import dealing


def seeds_of(lie):
    return range(list(LIARS).index(lie), 10 * len(LIARS), len(LIARS))


def assert_caught(lie, words):
    failures = (run_with_liar(seed, "slices")["failure"] or "" for seed in seeds_of(lie))
    assert any(words in failure for failure in failures)


@pytest.mark.parametrize("lie", LIARS)
def test_every_promise_holds(lie):
    result = run_with_liar(seeds_of(lie)[1])
    assert (result["lie"], result["failure"]) == (lie, None)
    assert result["segments_settled"]


@pytest.mark.slow
def test_it_catches_a_mesh_that_cannot_do_without_its_tree(monkeypatch):
    monkeypatch.setattr(Fallback, "_is_trial_due", lambda *_: False)
    assert_caught("stall", "spreading goes on")


@pytest.mark.slow
def test_it_catches_a_settlement_on_the_trees_word(monkeypatch):
    monkeypatch.setattr(Canvass, "is_sure", True)
    monkeypatch.setattr(Flood, "raise_alarm", lambda *_: None)
    assert_caught("swallow", "the honest disks do not decode it")


@pytest.mark.slow
def test_it_catches_segments_that_are_dealt_as_combinations(monkeypatch):
    monkeypatch.setattr(dealing, "_has_segment", lambda _: False)
    assert_caught("root", "stored a false row")


def test_no_source_skips_packet_numbers_on_a_rumour():
    assert run_with_liar(3)["failure"] is None
