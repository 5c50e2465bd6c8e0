"""A scheme of your own: each packet stays at its source, and is copied to its neighbours.

pip install ./examples/scheme
anyk sim store --grid 6x4 --scheme nearby --option copies=3
"""

from dataclasses import dataclass
from typing import ClassVar

from anyk.scheme import (
    DamagedError,
    Host,
    Message,
    OnOutcome,
    Options,
    Outcome,
    Packet,
    Parameters,
    Scheme,
    Shelf,
    Verdict,
)


# Tags from 64 up are free.
class Copy(Message, tag=64):
    carries_payload: ClassVar[bool] = True
    generation: int
    raw: bytes


class Receipt(Message, tag=65):
    generation: int
    is_stored: bool


class NearbyOptions(Options):
    copies: int = 2


@dataclass
class Attempt:
    awaited: set[str]
    on_outcome: OnOutcome
    copies: int = 0


class Nearby(Scheme):
    Options = NearbyOptions

    def __init__(self, host: Host, shelf: Shelf) -> None:
        super().__init__(host, shelf)
        self.options = NearbyOptions.model_validate(host.parameters.options)
        # By generation, since a source has at most one packet in each.
        self.attempts: dict[int, Attempt] = {}
        host.handle(Copy, self.on_copy)
        host.handle(Receipt, self.on_receipt)
        host.links.on_down.append(self.on_link_down)

    @classmethod
    def guarantee(cls, parameters: Parameters) -> str:
        return "a reading lasts while its source or a neighbour with a copy does"

    @classmethod
    def traffic(cls, parameters: Parameters) -> str:
        return "each packet travels one hop"

    @classmethod
    def overhead(cls, parameters: Parameters) -> float:
        return 1 + NearbyOptions.model_validate(parameters.options).copies

    def spread(self, packet: Packet, on_outcome: OnOutcome) -> None:
        neighbors = list(self.host.links.up)[: self.options.copies]
        if not (neighbors and self.shelf.keep_own(packet)):
            # The node tries again later.
            on_outcome(Outcome(Verdict.TOO_FEW))
            return
        self.attempts[packet.generation] = Attempt(set(neighbors), on_outcome)
        self.host.send_to_each(neighbors, Copy(packet.generation, packet.raw))

    def on_copy(self, neighbor: str, copy: Copy) -> None:
        def answer(is_stored: bool) -> None:
            # No message leaves before what was stored is on disk.
            self.host.send(neighbor, Receipt(copy.generation, is_stored))

        try:
            self.shelf.keep(self.host.verify(copy.raw), answer)
        except DamagedError:
            answer(False)

    def on_receipt(self, neighbor: str, receipt: Receipt) -> None:
        attempt = self.attempts.get(receipt.generation)
        if attempt and neighbor in attempt.awaited:
            attempt.awaited.remove(neighbor)
            attempt.copies += receipt.is_stored
            if not attempt.awaited:
                del self.attempts[receipt.generation]
                verdict = Verdict.DONE if attempt.copies else Verdict.TOO_FEW
                attempt.on_outcome(Outcome(verdict, holders=1 + attempt.copies))

    def on_link_down(self, neighbor: str) -> None:
        """A message arrives, or else this is called."""
        for generation in list(self.attempts):
            self.on_receipt(neighbor, Receipt(generation, is_stored=False))
