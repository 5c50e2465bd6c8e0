"""Notices two running nodes with one key, as when a card was copied and both copies started."""

import math
from operator import itemgetter

from anyk.node.protocol.runtime.bounds import forget_oldest

_REMEMBERED_BOOTS = 4


class CloneDetector:
    """For each neighbour, when each of its boots was first and last heard.

    One node's boots follow one another. So two that are heard side by side, for longer than a
    frame can be delayed, are two machines.
    """

    def __init__(self, overlap_s: float, silence_s: float) -> None:
        """A copy that is running may go unheard for `silence_s`, since links sleep."""
        self._overlap_s = overlap_s
        self._silence_s = silence_s
        self._heard: dict[str, dict[int, tuple[float, float]]] = {}
        self._due_at = math.inf

    def note_running(self, now: float, again_in_s: float) -> None:
        """Frames that waited through a stall of this node say nothing of who is running now."""
        if now - self._due_at > self._overlap_s / 2:
            self._heard.clear()
        self._due_at = now + again_in_s

    def note(self, neighbor: str, boot: int, now: float) -> None:
        boots = self._heard.setdefault(neighbor, {})
        first, last = boots.pop(boot, (now, now))
        boots[boot] = first, max(last, now)
        forget_oldest(boots, _REMEMBERED_BOOTS)

    def forget(self, neighbor: str) -> None:
        self._heard.pop(neighbor, None)

    def clones(self, now: float) -> list[str]:
        """The neighbours that are lately heard twice."""
        return [name for name, boots in self._heard.items() if self._is_doubled(boots, now)]

    def _is_doubled(self, boots: dict[int, tuple[float, float]], now: float) -> bool:
        if len(boots) < 2:
            return False
        (first, last), (other_first, other_last) = sorted(boots.values(), key=itemgetter(1))[-2:]
        since, until = max(first, other_first), min(last, other_last)
        return until - since > self._overlap_s and now - until < self._silence_s
