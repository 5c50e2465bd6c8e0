"""What a node has seen others do that an honest one would not. `anyk status` weighs it."""

from anyk.common.wire.audits import MOST_SUSPICIONS, Charge, Subject, Suspicion
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.timers import Timers

_REMEMBERED_S = 86_400.0


class Suspicions:
    """Invariant: a suspicion lasts a day from when it was last confirmed, or until a restart."""

    def __init__(self, timers: Timers) -> None:
        self._timers = timers
        self._latest: dict[tuple[str, Charge], tuple[float, Suspicion]] = {}

    @property
    def all(self) -> list[Suspicion]:
        since = self._timers.now - _REMEMBERED_S
        return [each for at, each in self._latest.values() if at > since]

    def note(
        self, node: str, charge: Charge, subject: Subject | None = None, number: int = 0
    ) -> None:
        before = self._latest.pop((node, charge), None)
        times = before[1].times + 1 if before else 1
        suspicion = Suspicion(node, charge, times, subject, min(number, 2**62))
        self._latest[node, charge] = self._timers.now, suspicion
        forget_oldest(self._latest, MOST_SUSPICIONS)

    def clear(self, node: str, charge: Charge) -> None:
        self._latest.pop((node, charge), None)

    def clear_all(self) -> None:
        self._latest.clear()
