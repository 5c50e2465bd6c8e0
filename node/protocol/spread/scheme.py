"""The interface between a node and the scheme that turns its packets into the mesh's rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar

from anyk.common.config.settings import Model, Parameters
from anyk.common.data.packets import Packet
from anyk.common.storage.pages import Codewords
from anyk.common.wire.requests import Refusal
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.store.row_store import RowStore


class Verdict(Enum):
    """Whether an attempt to spread a packet succeeded, reached too few nodes, or was cut short."""

    DONE = auto()
    TOO_FEW = auto()  # it completed, but reached too few nodes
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
    # Some absent nodes may be alive, behind a lagging link.
    met_slow_link: bool = False


OnOutcome = Callable[[Outcome], None]
# Makes an attempt with a scheme or without it, given for how many seconds earlier ones have failed.
Guard = Callable[["Scheme", Packet, OnOutcome, float], None]


class Scheme(ABC):
    """Base class of storage schemes, which decide how packets are disseminated and coded.

    One instance runs on every node, and registers its messages with `host.handle`. `shelf` is the
    node's RowStore.
    """

    # If so, a collector that has read M nodes asks no more, and calls its result complete.
    any_m_suffice = False
    # Whether `spread` takes a later version of a packet, and patches the rows that hold the last.
    updates_in_place = False
    # Whether a node may rebuild its rows as random combinations of whatever it can decode.
    refills = False
    # Whether it supports nodes that only forward, and store nothing.
    has_roles = False
    # Whether a source offers a packet again to nodes that missed it. If not, they fetch it.
    hands_off = True
    # What `--option` may set. The scheme finds the values in `parameters.options`.
    Options: ClassVar[type[Model]] = Model

    def __init__(self, host: Host, shelf: RowStore) -> None:
        self.host = host
        self.shelf = shelf
        # What spreads its packets once the mesh has healed, since only slices can be kept thicker.
        self.stand_in: Scheme = self
        self.guard: Guard | None = None

    @property
    def in_force(self) -> "Scheme":
        return self.stand_in if self.shelf.is_healed else self

    @classmethod
    @abstractmethod
    def guarantee(cls, parameters: Parameters) -> str:
        """What a mesh with this scheme survives, in a sentence."""

    @classmethod
    @abstractmethod
    def traffic(cls, parameters: Parameters) -> str:
        """What it takes to spread one packet, in a sentence."""

    @classmethod
    def overhead(cls, parameters: Parameters) -> float:
        """Bytes stored in the mesh per byte of packets, if all sources send equally."""
        return parameters.storage_count * parameters.rows_per_node / parameters.source_count

    @classmethod
    def least_holders(cls, parameters: Parameters) -> float:
        """The fewest nodes on which a packet counts as spread. The simulator checks this."""
        return 1

    @classmethod
    def takes_slices(cls) -> bool:
        """Whether slices may replace its rows, as compaction and healing have them do."""
        return cls.any_m_suffice and cls.refills and not cls.updates_in_place

    @classmethod
    def reaches_every_node(cls, parameters: Parameters) -> bool:
        """Whether all nodes' rows of a generation are meant to name the same packets."""
        return False

    @abstractmethod
    def spread(self, packet: Packet, on_outcome: OnOutcome) -> None:
        """Makes one attempt, and reports on it exactly once. It may be repeated at any time."""

    def hurry(self) -> None:  # noqa: B027
        """Someone waits for this node's packets, so they should not be held back to save frames."""

    def tap(self, start: int) -> Codewords | Refusal:
        return Refusal(f"scheme {self.host.parameters.scheme} serves no sink; leave --sink out")
