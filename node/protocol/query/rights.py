"""Role-based access control and rate limiting for requests."""

import math
from enum import StrEnum
from typing import get_args

from anyk.common.storage.fragments import FileQuery
from anyk.common.wire import requests
from anyk.common.wire.requests import Refusal, Request
from anyk.node.protocol.runtime.host import Host


class Role(StrEnum):
    """A client's role, given by its key. It decides which requests the client may make."""

    SENDER = "sender"
    COLLECTOR = "collector"
    OPERATOR = "operator"


_ALLOWED = {
    Role.SENDER: (
        requests.Describe,
        requests.Append,
        requests.ListTracks,
        requests.FindRows,
        requests.Seal,
        requests.Replace,
    ),
    Role.COLLECTOR: (
        requests.Describe,
        requests.Fetch,
        requests.Inventory,
        requests.Seek,
        requests.Tap,
        requests.ListRulings,
        requests.Average,
        *get_args(FileQuery),
    ),
}
# The largest burst, in seconds' worth of requests.
_BURST_S = 2.0


def forbid(role: Role, request: Request, is_relayed: bool) -> Refusal | None:
    """A refusal if the role may not make this request, or else None."""
    if role is Role.OPERATOR:
        return None
    if isinstance(request, requests.Seal) and request.closes_for_s is not None:
        return Refusal(f"the {role}'s key does not allow that; it needs operator.key")
    if not isinstance(request, _ALLOWED[role]) or (is_relayed and role is Role.SENDER):
        able = [each for each, kinds in _ALLOWED.items() if isinstance(request, kinds)]
        needed = " or ".join(f"{each}.key" for each in (*able, Role.OPERATOR) if each is not role)
        return Refusal(f"the {role}'s key does not allow that; it needs {needed}")
    return None


class RateLimiter:
    """A leaky-bucket limit of `requests_per_s`, with a short burst allowance.

    Each role and each neighbour has its own bucket, so that none can starve another.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._booked_until: dict[object, float] = {}

    def hold_back(self, asker: object) -> Refusal | None:
        """Counts a request against the asker's rate, or returns a refusal if it is over."""
        host, per_s = self._host, self._host.profile.tuning.requests_per_s
        booked_until = max(self._booked_until.get(asker, -math.inf), host.timers.now)
        if booked_until - host.timers.now < _BURST_S:
            self._booked_until[asker] = booked_until + 1 / per_s
            return None
        host.warn("requests_refused", "requests come faster than requests_per_s")
        reason = f"it takes at most {per_s:g} requests a second (requests_per_s)"
        return Refusal(reason, temporary=True, is_too_soon=True)
