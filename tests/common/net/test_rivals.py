import aiomqtt
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from anyk.common.net.mqtt import RivalDetector


class Connections:
    def __init__(self):
        self.now = 0.0
        self.detector = RivalDetector(lambda: self.now)

    def end(self, after_s, reason="Unspecified error"):
        """Without a reason, it is this side that disconnects."""
        self.detector.note_connected()
        self.now += after_s
        error = aiomqtt.MqttError("Disconnected")
        if reason:
            error.__cause__ = aiomqtt.MqttCodeError(ReasonCode(PacketTypes.DISCONNECT, reason))
        return self.detector.note_end(error)


def test_a_broker_that_gives_the_reason_is_believed_at_once():
    connections = Connections()
    assert connections.end(3600, "Session taken over")
    connections.now += 29
    assert connections.detector.has_rival
    connections.now += 2
    assert not connections.detector.has_rival


def test_a_rival_that_already_waits_its_longest_is_noticed():
    connections = Connections()
    assert [connections.end(5) for _ in range(5)] == [False] * 4 + [True]
    assert connections.end(15), "one long connection must not clear it"


@pytest.mark.parametrize(
    ("after_s", "reason"), [(10, "Unspecified error"), (0.1, None), (0.1, "Server shutting down")]
)
def test_other_ends_are_not_taken_for_a_rival(after_s, reason):
    connections = Connections()
    assert not any(connections.end(after_s, reason) for _ in range(10))
