"""Why a broker ended a connection or refused a message."""

import contextlib

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

# MQTT 5's reason codes. A closed socket counts as "unspecified", and every lower code as success.
UNSPECIFIED = 0x80
IMPLEMENTATION_SPECIFIC = 0x83
UNSUPPORTED_VERSION = 0x84
SESSION_TAKEN_OVER = 0x8E
TOPIC_INVALID = 0x90
PACKET_TOO_LARGE = 0x95
PAYLOAD_INVALID = 0x99


class BrokerError(Exception):
    """A connection failed. It has a reason code only if the other side ended it."""

    def __init__(self, cause: str, reason: int | None = None) -> None:
        super().__init__(cause)
        self.reason = reason


class TakenOverError(BrokerError):
    """Another client with the same id has taken the session."""


def reason_in_words(reason: int) -> str:
    """Brokers also use codes in packets that MQTT does not allow them in."""
    for packet in (PacketTypes.PUBACK, PacketTypes.DISCONNECT, PacketTypes.CONNACK):
        with contextlib.suppress(KeyError, ValueError, AssertionError):
            return str(ReasonCode(packet, identifier=reason))
    return f"reason {reason:#x}"
