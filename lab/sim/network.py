"""What a simulated link does to the frames that cross it."""

import math
from dataclasses import dataclass
from functools import cached_property
from random import Random


@dataclass(frozen=True)
class LinkModel:
    delay_s: float = 0.005
    # Each frame takes up to this much longer, so frames overtake one another.
    jitter_s: float = 0.0
    loss: float = 0.0
    duplication: float = 0.0
    bytes_per_s: float = math.inf
    # A frame that would wait longer than this for the link is dropped.
    queue_s: float = 10.0

    @cached_property
    def is_ideal(self) -> bool:
        return self == LinkModel(self.delay_s)


class Network:
    def __init__(self, model: LinkModel, rng: Random) -> None:
        self.model = model
        self._rng = rng
        self._busy_until: dict[tuple[str, str], float] = {}

    def delays(self, sender: str, receiver: str, size_bytes: int, now: float) -> list[float]:
        """After how many seconds each copy of a frame arrives. There may be none, or two."""
        model, random = self.model, self._rng.random
        delay_s = model.delay_s
        if model.bytes_per_s < math.inf:
            wait_s = max(0.0, self._busy_until.get((sender, receiver), 0.0) - now)
            if wait_s > model.queue_s:
                return []
            wait_s += size_bytes / model.bytes_per_s
            self._busy_until[sender, receiver] = now + wait_s
            delay_s += wait_s
        if random() < model.loss:
            return []
        copies = 1 + (random() < model.duplication)
        return [delay_s + random() * model.jitter_s for _ in range(copies)]
