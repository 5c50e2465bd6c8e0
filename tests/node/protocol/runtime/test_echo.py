from types import SimpleNamespace

import pytest

from anyk.node.protocol.runtime.echo import LIFETIME_S, EchoProtocol, Wave
from anyk.node.protocol.runtime.timers import Timers


class Recorder(EchoProtocol):
    """Notes what the base class asks of a subclass."""

    def __init__(self):
        self.timers, self.on_down, self.warnings = Timers(0.0), [], []
        self.interrupted, self.lost = [], []
        super().__init__(
            SimpleNamespace(
                timers=self.timers,
                links=SimpleNamespace(on_down=self.on_down, lag=SimpleNamespace(on_lag=[])),
                warn=lambda counter, _: self.warnings.append(counter),
            )
        )

    def open(self, wave_id, parent):
        return self._add(Wave(id=wave_id, parent=parent, report=None))

    def run_until(self, time):
        while self.timers.deadline <= time:
            self.timers.now = self.timers.deadline
            self.timers.run_due()
        self.timers.now = time

    def _interrupt(self, wave):
        self.interrupted.append(wave.id)
        self._close(wave)

    def _lose_child(self, wave, neighbor):
        self.lost.append((wave.id, neighbor))


@pytest.fixture
def node():
    return Recorder()


def test_a_neighbour_is_awaited_until_it_has_answered_every_time():
    wave = Wave(id=1, parent="p", report=None)
    wave.expect(["a", "b"])
    wave.expect(["a"])
    wave.count_answer("a")
    wave.count_answer("b")
    assert wave.awaited == {"a": 1}
    wave.count_answer("a")
    assert not wave.awaited


def test_the_report_goes_to_the_parent_or_ends_at_the_initiator():
    sent, ended = [], []
    for parent, report in (("p", 7), (None, 8)):
        wave = Wave(id=1, parent=parent, report=report, on_end=ended.append)
        wave.echo(lambda *message: sent.append(message))
    assert (sent, ended) == ([("p", 7)], [8])


def test_a_lost_link_interrupts_the_waves_that_came_over_it(node):
    for wave_id, parent in enumerate(["a", "b", None, "a"]):
        node.open(wave_id, parent)
    (link_down,) = node.on_down
    link_down("a")
    assert node.interrupted == [0, 3]
    assert node.lost == [(1, "a"), (2, "a")]


def test_only_its_parent_can_interrupt_a_wave(node):
    node.open(1, "a")
    node._interrupt_for("b", 1)
    node._interrupt_for("a", 2)
    assert not node.interrupted
    node._interrupt_for("a", 1)
    assert node.interrupted == [1]


def test_closing_a_wave_frees_the_bytes_that_it_held(node):
    first, second = node.open(1, "a"), node.open(2, "a")
    for wave, size_bytes in ((first, 100), (second, 30), (first, 5)):
        node._hold(wave, size_bytes)
    assert node._held_bytes == 135
    node._close(first)
    assert node._held_bytes == 30


def test_a_wave_expires_a_lifetime_after_it_was_last_heard_from(node):
    node.open(1, "a")
    refreshed = node.open(2, "a")
    node.run_until(LIFETIME_S / 2)
    refreshed.heard_at = node.timers.now
    node.run_until(LIFETIME_S - 1)
    assert not node.interrupted
    node.run_until(1.5 * LIFETIME_S - 1)
    assert node.interrupted == [1]
    node.run_until(1.6 * LIFETIME_S)
    assert node.interrupted == [1, 2]
    assert node.warnings == ["waves_expired"] * 2
    assert not len(node.timers)
