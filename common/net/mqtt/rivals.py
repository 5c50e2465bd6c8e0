"""Notices that two clients share one id, and keep taking the session from each other."""

import math
import time
from collections.abc import Callable

from anyk.common.net.mqtt.errors import SESSION_TAKEN_OVER, UNSPECIFIED, BrokerError

# Between rivals, a connection lasts as long as the other waits, which must count as brief.
RIVAL_RETRY_S, _BRIEF_S, _RIVAL_GONE_S = 4.0, 8.0, 30.0
# More in a row than someone who restarts a broker a few times would cause.
_BRIEF_CONNECTIONS = 5


class RivalDetector:
    """Tells from how connections end whether another client uses the same id.

    MQTT 5 has a reason code for that, but Mosquitto 2.0.11 only closes the socket.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._connected_at: float | None = None
        self._brief_connections = 0
        self._taken_at = -math.inf

    @property
    def has_rival(self) -> bool:
        return self._clock() - self._taken_at < _RIVAL_GONE_S

    def note_connected(self) -> None:
        self._connected_at = self._clock()

    def note_end(self, error: BrokerError) -> bool:
        """Notes how a connection, or an attempt at one, ended. True if a rival ended it."""
        now, began, self._connected_at = self._clock(), self._connected_at, None
        if began is None or error.reason not in (UNSPECIFIED, SESSION_TAKEN_OVER):
            self._brief_connections = 0
            return False
        self._brief_connections = self._brief_connections + 1 if now - began < _BRIEF_S else 0
        is_taken = (
            error.reason == SESSION_TAKEN_OVER
            or self._brief_connections >= _BRIEF_CONNECTIONS
            or self.has_rival
        )
        if is_taken:
            self._taken_at = now
        return is_taken
