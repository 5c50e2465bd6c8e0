import pytest

from anyk.common.net.mqtt.errors import SESSION_TAKEN_OVER, UNSPECIFIED, BrokerError
from anyk.common.net.mqtt.rivals import RivalDetector

SHUTTING_DOWN = 0x8B


class Connections:
    def __init__(self):
        self.now = 0.0
        self.detector = RivalDetector(lambda: self.now)

    def end(self, after_s, reason=UNSPECIFIED):
        """Without a reason, it is this side that disconnects."""
        self.detector.note_connected()
        self.now += after_s
        return self.detector.note_end(BrokerError("it ended", reason))


def test_a_broker_that_gives_the_reason_is_believed_at_once():
    connections = Connections()
    assert connections.end(3600, SESSION_TAKEN_OVER)
    connections.now += 29
    assert connections.detector.has_rival
    connections.now += 2
    assert not connections.detector.has_rival


def test_a_rival_that_already_waits_its_longest_is_noticed():
    connections = Connections()
    assert [connections.end(5) for _ in range(5)] == [False] * 4 + [True]
    assert connections.end(15), "one long connection must not clear it"


@pytest.mark.parametrize(
    ("after_s", "reason"), [(10, UNSPECIFIED), (0.1, None), (0.1, SHUTTING_DOWN)]
)
def test_other_ends_are_not_taken_for_a_rival(after_s, reason):
    connections = Connections()
    assert not any(connections.end(after_s, reason) for _ in range(10))
