"""The interface between a node and the scheme that turns its packets into the mesh's rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from anyk.common.packets import Packet
from anyk.common.settings import Parameters
from anyk.node.protocol.host import Host
from anyk.node.protocol.shelf import Shelf


class Verdict(Enum):
    DONE = auto()
    TOO_FEW = auto()  # it ran its course, but in too small a part of the mesh
    INTERRUPTED = auto()


@dataclass(frozen=True, slots=True)
class Outcome:
    """How one attempt to spread a packet ended."""

    verdict: Verdict
    holders: int = 0
    # Nodes that it could not reach, sorted. The source tries again when they are back.
    absent: tuple[str, ...] = ()
    # One of them fell silent less than `lost_after_s` ago.
    recently_seen: bool = False
    met_full_store: bool = False


OnOutcome = Callable[[Outcome], None]


class Scheme(ABC):
    """One instance runs on every node. It registers its messages with `host.handle`."""

    # If not, a collector has to ask every node that it can reach.
    any_m_suffice = True

    def __init__(self, host: Host, shelf: Shelf) -> None:
        self.host = host
        self.shelf = shelf

    @staticmethod
    @abstractmethod
    def guarantee(parameters: Parameters) -> str:
        """What a mesh with this scheme survives, in a sentence."""

    @staticmethod
    @abstractmethod
    def traffic(parameters: Parameters) -> str:
        """What it takes to spread one packet, in a sentence."""

    @staticmethod
    def least_holders(parameters: Parameters) -> float:
        """No packet counts as spread on fewer nodes. The simulator's checkers hold it to that."""
        return 1

    @abstractmethod
    def spread(self, packet: Packet, on_outcome: OnOutcome) -> None:
        """Makes one attempt, and reports on it exactly once. It may be repeated at any time."""
