from collections import Counter
from random import Random

import pytest
from msgspec import msgpack

from anyk.common.config.settings import Tuning
from anyk.node.protocol.runtime import links as links_module
from anyk.node.protocol.runtime.links import Links, Message
from anyk.node.protocol.runtime.stream import FRAME
from anyk.node.protocol.runtime.timers import Timers


class Note(Message):
    carries_payload = True
    value: object


class End:
    def __init__(self, seed, now=0.0):
        self.timers, self.counters = Timers(now), Counter()
        self.links = Links(["peer"], Tuning(), self.timers, Random(seed), self.counters)
        self.received = []

    def send(self, value):
        self.links.send("peer", Note(value))


class Wire:
    """Two ends, and the frames between them."""

    def __init__(self, loss=0.0, repeats=0.0, jitter_s=0.0):
        self.a, self.b, self.now = End(1), End(2), 0.0
        self.loss, self.repeats, self.jitter_s = loss, repeats, jitter_s
        self.history, self._flying, self._rng = [], [], Random(3)
        self.run(5)

    def run(self, seconds):
        for _ in range(round(seconds * 100)):
            self.now += 0.01
            due = [each for each in self._flying if each[0] <= self.now]
            self._flying = [each for each in self._flying if each[0] > self.now]
            for name, other in ("ab", "ba"):
                end = getattr(self, name)
                end.timers.now = self.now
                for _, _, frame in filter(lambda each, name=name: each[1] == name, due):
                    for body in end.links.receive("peer", FRAME.decode(frame)):
                        end.received += [value for (value,) in msgpack.decode(body)]
                end.timers.run_due()
                for _, frame in end.links.drain():
                    self.history.append((other, frame))
                    self.carry(other, frame)

    def carry(self, receiver, frame):
        random = self._rng.random
        for _ in range((random() >= self.loss) * (1 + (random() < self.repeats))):
            self._flying.append((self.now + random() * self.jitter_s, receiver, frame))


def test_messages_arrive_once_and_in_order_over_a_bad_link():
    wire = Wire(loss=0.3, repeats=0.2, jitter_s=0.2)
    for number in range(500):
        wire.a.send(number)
        wire.b.send(-number)
        wire.run(0.02)
    wire.run(30)
    assert wire.b.received == list(range(500))
    assert wire.a.received == [-number for number in range(500)]
    assert wire.a.counters["segments_resent"]


def test_a_lossless_link_resends_nothing():
    wire = Wire()
    for _ in range(300):
        wire.a.send(bytes(30_000))
    wire.run(5)
    assert len(wire.b.received) == wire.a.counters["payloads_sent"] == 300


@pytest.mark.parametrize(
    ("idle_s", "is_needed", "within_s"), [(0, False, 13), (60, True, 11), (60, False, 81)]
)
def test_silence_takes_a_link_down_and_hellos_bring_it_back(idle_s, is_needed, within_s):
    wire = Wire()
    wire.run(idle_s)
    assert not wire.a.counters["links_lost"]
    wire.loss = 1
    for end in (wire.a, wire.b) if is_needed else ():
        end.send("hello")
    wire.run(within_s)
    assert not wire.a.links.up
    assert not wire.b.links.up
    wire.loss = 0
    wire.run(3 if within_s < 20 else 6)
    assert wire.a.links.up
    assert wire.b.links.up


def test_a_restart_is_reported_and_old_frames_change_nothing():
    wire = Wire()
    wire.a.send("before")
    wire.run(1)
    old_frames = list(wire.history)
    wire.b = End(4, wire.now)
    wire.run(1)
    assert wire.a.counters["links_lost"] == 1
    for receiver, frame in old_frames:
        wire.carry(receiver, frame)
    wire.a.send("after")
    wire.run(1)
    assert wire.b.received == ["after"]
    assert wire.a.counters["links_lost"] == 1


@pytest.mark.parametrize(("messages", "overflows"), [(30, 0), (60, 1)])
def test_a_stalled_neighbour_costs_a_bounded_queue(monkeypatch, messages, overflows):
    monkeypatch.setattr(links_module, "QUEUE_BYTES", 4_000_000)
    wire = Wire()
    wire.loss = 1
    for _ in range(messages):
        wire.a.send(bytes(100_000))
    wire.run(0.1)
    assert wire.a.counters["link_overflows"] == wire.a.counters["links_lost"] == overflows


@pytest.mark.parametrize("can_join", [True, False])
def test_after_a_lost_session_messages_go_in_pieces_if_the_peer_can_join_them(can_join):
    wire = Wire(repeats=0.2, jitter_s=0.2)
    if not can_join:
        carry = wire.carry
        wire.carry = lambda to, frame: carry(to, msgpack.encode(msgpack.decode(frame)[:10]))
    for wire.loss, seconds in ((1, 13), (0, 5)):
        wire.run(seconds)
    wire.history.clear()
    wire.loss, values = 0.2, [Random(size).randbytes(size) for size in (30_000, 5, 100_000)]
    for value in values:
        wire.a.send(value)
    wire.run(20)
    assert wire.b.received == values
    assert any(FRAME.decode(frame).is_piece for _, frame in wire.history) == can_join


def test_a_late_welcome_acknowledges_nothing():
    ends = End(1), End(2)
    ends[0].timers.run_due()
    ((_, hello),) = ends[0].links.drain()[:1]
    ends[1].links.receive("peer", FRAME.decode(hello))
    welcome = FRAME.decode(ends[1].links.drain()[0][1])
    ends[0].links.receive("peer", welcome)
    assert ends[0].links.speaks_format_2("peer")
    # Format 1 would take anything in these fields for acknowledgements.
    assert (welcome.serial_seen, welcome.expected, welcome.early) == (0, 0, 0)
